//! Group commit: all the changes that arrive during one transaction go into the next, so that they
//! share its queries and its one sync to disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use infertab_protocol::{Address, Amount, B256, ChatId, SignedReceipt};
use sqlx::AssertSqlSafe;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{
    Flowing,
    database::{Pool, Transaction},
    query::{Cell, Record, query, query_as},
    sql::{decode, encode, integer, parse},
};
use crate::{
    Error,
    account::{Account, Line, Moment},
    metrics::BookMetrics,
};

const MAX_CHANGES: usize = 256;
const MAX_ROWS: usize = 512;
const TIME_LIMIT: Duration = Duration::from_secs(40);

/// What a change needs loaded, besides the user's account and its active grants.
#[derive(Clone, Debug)]
pub(crate) struct Scope {
    pub(crate) user: Address,
    pub(crate) grants: Vec<B256>,
    pub(crate) request: Option<ChatId>,
}

/// A request that was admitted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Request {
    pub(crate) user: Address,
    pub(crate) admitted_at: u64,
    /// Who is running it, until it ends.
    pub(crate) gateway: Option<String>,
    pub(crate) reserved: Amount,
    pub(crate) flowing: Option<Flowing>,
    pub(crate) receipt: Option<SignedReceipt>,
}

impl Request {
    /// The grant that pays for it, where that is stored.
    pub(crate) fn payer(&self) -> Option<B256> {
        self.flowing?.payer
    }
}

type Apply = Box<dyn FnOnce(&mut Account, &mut Option<Request>) + Send>;

pub(super) struct Change {
    pub(super) scope: Scope,
    pub(super) at: Moment,
    pub(super) apply: Apply,
    pub(super) committed: oneshot::Sender<Result<(), String>>,
}

#[derive(Clone, Default)]
struct Rows {
    accounts: BTreeMap<Address, Account>,
    requests: BTreeMap<ChatId, Option<Request>>,
    /// The grants that were stored as active.
    active: BTreeSet<B256>,
}

impl Scope {
    pub(crate) fn user(user: Address) -> Self {
        Self { user, grants: Vec::new(), request: None }
    }

    pub(crate) fn grant(user: Address, grant: B256) -> Self {
        Self { grants: vec![grant], ..Self::user(user) }
    }
}

pub(super) async fn keep_writing(
    pool: Pool,
    mut queue: mpsc::Receiver<Change>,
    metrics: BookMetrics,
) {
    let mut changes = Vec::new();
    while queue.recv_many(&mut changes, MAX_CHANGES).await > 0 {
        let (work, waiting): (Vec<_>, Vec<_>) = changes
            .drain(..)
            .map(|change| ((change.scope, change.at, change.apply), change.committed))
            .unzip();
        let result = match timeout(TIME_LIMIT, transact(&pool, work)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(Error::Book(cause))) => Err(cause),
            Ok(Err(other)) => Err(other.to_string()),
            Err(_) => Err("the database does not answer".into()),
        };
        metrics.transactions.inc();
        metrics.changes.inc_by(waiting.len() as u64);
        waiting.into_iter().for_each(|committed| drop(committed.send(result.clone())));
    }
}

async fn transact(pool: &Pool, work: Vec<(Scope, Moment, Apply)>) -> Result<(), Error> {
    let scopes: Vec<Scope> = work.iter().map(|(scope, ..)| scope.clone()).collect();
    let Some(at) = work.iter().map(|(_, at, _)| *at).max_by_key(|at| at.now) else { return Ok(()) };
    let mut transaction = pool.begin().await?;
    if transaction.is_postgres() {
        lock(&mut transaction, &scopes).await?;
    }
    let before = load(&mut transaction, &scopes).await?;
    let mut after = before.clone();
    for (scope, _, apply) in work {
        let mut no_request = None;
        let request =
            scope.request.map_or(&mut no_request, |id| after.requests.entry(id).or_default());
        apply(after.accounts.entry(scope.user).or_default(), request);
    }
    store(&mut transaction, &before, &after, at).await?;
    Ok(transaction.commit().await?)
}

/// Row locks would miss an account that has no row yet. Every replica locks in the same order.
async fn lock(database: &mut Transaction, scopes: &[Scope]) -> Result<(), Error> {
    let key = |user: Address| {
        user.iter().fold(0i64, |key, byte| key.wrapping_mul(257).wrapping_add((*byte).into()))
    };
    let keys: BTreeSet<i64> = scopes.iter().map(|scope| key(scope.user)).collect();
    let list = keys.iter().map(i64::to_string).collect::<Vec<_>>().join(",");
    let sql = "SELECT COUNT(pg_advisory_xact_lock(key)::text) FROM unnest(string_to_array($1, ',')::bigint[]) AS key";
    query(sql).bind(list).execute(database).await?;
    Ok(())
}

async fn load(database: &mut Transaction, scopes: &[Scope]) -> Result<Rows, Error> {
    let users: BTreeSet<String> = scopes.iter().map(|scope| format!("{:#x}", scope.user)).collect();
    let mut rows = Rows::default();
    let accounts: Vec<(String, String)> =
        select(database, "SELECT customer, state FROM accounts WHERE customer", &users).await?;
    for (user, state) in accounts {
        rows.accounts.insert(parse(&user)?, decode(&state)?);
    }

    let mut lines: Vec<(String, String)> =
        select(database, "SELECT id, state FROM grants WHERE active = 1 AND customer", &users)
            .await?;
    let mut others: BTreeSet<String> =
        scopes.iter().flat_map(|scope| &scope.grants).map(B256::to_string).collect();
    for (id, _) in &lines {
        others.remove(id);
    }
    let active = lines.len();
    lines.extend(select(database, "SELECT id, state FROM grants WHERE id", &others).await?);
    for (index, (_, state)) in lines.into_iter().enumerate() {
        let line: Line = decode(&state)?;
        rows.active.extend((index < active).then_some(line.id));
        rows.accounts.entry(line.payment.grant.message.user).or_default().grants.push(line);
    }

    let ids = scopes.iter().filter_map(|scope| scope.request).map(String::from).collect();
    let sql = "SELECT id, customer, admitted_at, gateway, reserved, flowing, receipt FROM requests WHERE id";
    let requests: Vec<(String, String, i64, String, String, String, String)> =
        select(database, sql, &ids).await?;
    for (id, user, admitted_at, gateway, reserved, flowing, receipt) in requests {
        let request = Request {
            user: parse(&user)?,
            admitted_at: admitted_at.unsigned_abs(),
            gateway: Some(gateway).filter(|gateway| !gateway.is_empty()),
            reserved: Amount::from_units(parse(&reserved)?),
            flowing: (!flowing.is_empty()).then(|| decode(&flowing)).transpose()?,
            receipt: (!receipt.is_empty()).then(|| decode(&receipt)).transpose()?,
        };
        rows.requests.insert(parse(&id)?, Some(request));
    }
    Ok(rows)
}

async fn store(
    database: &mut Transaction,
    before: &Rows,
    after: &Rows,
    at: Moment,
) -> Result<(), Error> {
    use Cell::{Number, Text};
    let (mut accounts, mut grants, mut requests) = (Vec::new(), Vec::new(), Vec::new());
    let nobody = Account::default();
    for (user, account) in &after.accounts {
        let (old, customer, written) =
            (before.accounts.get(user).unwrap_or(&nobody), format!("{user:#x}"), grants.len());
        let old_lines: BTreeMap<B256, &Line> =
            old.grants.iter().map(|line| (line.id, line)).collect();
        let active = account.active(at);
        for line in &account.grants {
            let (was_active, is_active) =
                (before.active.contains(&line.id), active.contains(&line.id));
            if old_lines.get(&line.id) == Some(&line) && was_active == is_active {
                continue;
            }
            if !line.claimable(at) && !line.due().is_zero() {
                tracing::warn!(grant = %line.id, lost = %line.due(), "a claim window closed unclaimed");
            }
            let numbers = [is_active.into(), integer(line.ends_at), integer(line.claim_block)];
            let texts = [line.id.to_string(), customer.clone(), encode(line)?];
            grants.push(texts.map(Text).into_iter().chain(numbers.map(Number)).collect());
        }
        if account != old || grants.len() > written {
            accounts.push(vec![
                Text(customer),
                Text(encode(account)?),
                Number(account.claim_by(at).map_or(-1, integer)),
            ]);
        }
    }
    for (id, request) in
        after.requests.iter().filter(|(id, request)| before.requests.get(id) != Some(request))
    {
        let Some(request) = request else { continue };
        requests.push(vec![
            Text(id.to_string()),
            Text(format!("{:#x}", request.user)),
            Number(integer(request.admitted_at)),
            Text(request.gateway.clone().unwrap_or_default()),
            Text(request.reserved.units().to_string()),
            Text(request.flowing.as_ref().map(encode).transpose()?.unwrap_or_default()),
            Text(request.receipt.as_ref().map(encode).transpose()?.unwrap_or_default()),
        ]);
    }
    upsert(database, "accounts", &["customer", "state", "claim_by"], accounts).await?;
    upsert(
        database,
        "grants",
        &["id", "customer", "state", "active", "ends_at", "claim_block"],
        grants,
    )
    .await?;
    upsert(
        database,
        "requests",
        &["id", "customer", "admitted_at", "gateway", "reserved", "flowing", "receipt"],
        requests,
    )
    .await
}

/// Runs `start IN (keys)`. Values are only ever bound: the SQL is made of constants and slots.
async fn select<T: Record>(
    database: &mut Transaction,
    start: &'static str,
    keys: &BTreeSet<String>,
) -> Result<Vec<T>, Error> {
    let (keys, mut rows): (Vec<&String>, _) = (keys.iter().collect(), Vec::new());
    for keys in keys.chunks(MAX_ROWS) {
        let mut sql =
            query_as(AssertSqlSafe(format!("{start} IN ({})", database.slots(0..keys.len()))));
        for key in keys {
            sql = sql.bind(key.as_str());
        }
        rows.extend(sql.fetch_all(&mut *database).await?);
    }
    Ok(rows)
}

/// The first column is the key.
async fn upsert(
    database: &mut Transaction,
    table: &'static str,
    columns: &[&'static str],
    rows: Vec<Vec<Cell>>,
) -> Result<(), Error> {
    let (width, names, key) = (columns.len(), columns.join(", "), columns[0]);
    let updates = columns[1..]
        .iter()
        .map(|name| format!("{name} = excluded.{name}"))
        .collect::<Vec<_>>()
        .join(", ");
    for rows in rows.chunks(MAX_ROWS) {
        let values = (0..rows.len())
            .map(|row| format!("({})", database.slots(row * width..(row + 1) * width)))
            .collect::<Vec<_>>()
            .join(", ");
        let mut sql = query(AssertSqlSafe(format!(
            "INSERT INTO {table} ({names}) VALUES {values} ON CONFLICT ({key}) DO UPDATE SET {updates}"
        )));
        for cell in rows.iter().flatten() {
            sql = sql.bind(cell.clone());
        }
        sql.execute(&mut *database).await?;
    }
    Ok(())
}
