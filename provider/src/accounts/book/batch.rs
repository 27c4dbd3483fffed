//! Group commit: all the changes that arrive during one transaction go into the next, so that they
//! share its queries and its one sync to disk.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    time::Duration,
};

use infertab_protocol::Address;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{
    database::{Pool, Transaction},
    query::{Cell, query, query_scalar},
    rows::{Request, Scope, load, store},
};
use crate::{
    Error,
    accounts::account::{Account, Moment},
    metrics::BookMetrics,
};

const MAX_CHANGES: usize = 256;
const TIME_LIMIT: Duration = Duration::from_secs(40);
const MOST_HOT_ACCOUNTS: usize = 4096;
/// An account with more active grants does not stay in memory.
const MOST_HOT_GRANTS: usize = 16;

type Apply = Box<dyn FnOnce(&mut Account, &mut Option<Request>) + Send>;

pub(super) struct Change {
    pub(super) scope: Scope,
    pub(super) at: Moment,
    pub(super) apply: Apply,
    pub(super) committed: oneshot::Sender<Result<(), String>>,
}

/// The accounts that were used last, as SQLite has them. Replicas on PostgreSQL keep none, since
/// each changes the others' accounts.
#[derive(Default)]
struct Hot {
    accounts: HashMap<Address, Account>,
    /// It changes when another process writes to the book.
    data_version: i64,
}

pub(super) async fn keep_writing(
    pool: Pool,
    mut queue: mpsc::Receiver<Change>,
    metrics: BookMetrics,
) {
    let (mut changes, mut hot) = (Vec::new(), Hot::default());
    while queue.recv_many(&mut changes, MAX_CHANGES).await > 0 {
        let (work, waiting): (Vec<_>, Vec<_>) = changes
            .drain(..)
            .map(|change| ((change.scope, change.at, change.apply), change.committed))
            .unzip();
        let result = match timeout(TIME_LIMIT, transact(&pool, work, &mut hot)).await {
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

async fn transact(
    pool: &Pool,
    work: Vec<(Scope, Moment, Apply)>,
    kept: &mut Hot,
) -> Result<(), Error> {
    let scopes: Vec<Scope> = work.iter().map(|(scope, ..)| scope.clone()).collect();
    let Some(at) = work.iter().map(|(_, at, _)| *at).max_by_key(|at| at.now) else { return Ok(()) };
    // After a failure, nothing is known of what is stored.
    let (mut transaction, mut hot) = (pool.begin().await?, mem::take(kept));
    let is_shared = transaction.is_postgres();
    if is_shared {
        lock(&mut transaction, &scopes).await?;
    } else {
        let data_version = query_scalar("PRAGMA data_version").fetch_one(&mut transaction).await?;
        if data_version != hot.data_version || hot.accounts.len() > MOST_HOT_ACCOUNTS {
            hot = Hot { data_version, ..Hot::default() };
        }
    }
    let before = load(&mut transaction, &scopes, &mut hot.accounts).await?;
    let mut after = before.clone();
    for (scope, _, apply) in work {
        let mut no_request = None;
        let request =
            scope.request.map_or(&mut no_request, |id| after.requests.entry(id).or_default());
        apply(after.accounts.entry(scope.user).or_default(), request);
    }
    store(&mut transaction, &before, &mut after, at).await?;
    transaction.commit().await?;
    if !is_shared {
        after.accounts.retain(|_, account| account.grants.len() <= MOST_HOT_GRANTS);
        hot.accounts.extend(after.accounts);
        *kept = hot;
    }
    Ok(())
}

/// Row locks would miss an account that has no row yet. Every replica locks in the same order.
async fn lock(database: &mut Transaction, scopes: &[Scope]) -> Result<(), Error> {
    let key = |user: Address| {
        user.iter().fold(0i64, |key, byte| key.wrapping_mul(257).wrapping_add((*byte).into()))
    };
    let keys: BTreeSet<i64> = scopes.iter().map(|scope| key(scope.user)).collect();
    let sql = "SELECT COUNT(pg_advisory_xact_lock(key)::text) FROM unnest($1::bigint[]) AS key";
    query(sql).bind(Cell::Numbers(keys.into_iter().collect())).execute(database).await.map(drop)
}
