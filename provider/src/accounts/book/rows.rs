//! The accounts, grants and requests that a batch works on, and their rows.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use infertab_protocol::{Address, Amount, B256, ChatId, SignedReceipt, packed::Packed};

use super::{
    Flowing,
    bulk::{select, upsert},
    database::Transaction,
    query::Cell,
    sql::{decode, encode, integer, parse, receipt},
};
use crate::{
    Error,
    accounts::account::{Account, Line, Moment},
};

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

impl Scope {
    pub(crate) fn user(user: Address) -> Self {
        Self { user, grants: Vec::new(), request: None }
    }

    pub(crate) fn grant(user: Address, grant: B256) -> Self {
        Self { grants: vec![grant], ..Self::user(user) }
    }
}

#[derive(Clone, Default)]
pub(super) struct Rows {
    pub(super) accounts: BTreeMap<Address, Account>,
    pub(super) requests: BTreeMap<ChatId, Option<Request>>,
    /// The grants that were stored as active.
    active: BTreeSet<B256>,
}

/// It takes what it can out of `hot`, whose accounts are as they are stored.
pub(super) async fn load(
    database: &mut Transaction,
    scopes: &[Scope],
    hot: &mut HashMap<Address, Account>,
) -> Result<Rows, Error> {
    let (mut rows, mut cold) = (Rows::default(), Vec::new());
    for user in scopes.iter().map(|scope| scope.user).collect::<BTreeSet<_>>() {
        match hot.remove(&user) {
            Some(account) => drop(rows.accounts.insert(user, account)),
            None => cold.push(format!("{user:#x}")),
        }
    }
    let sql = "SELECT customer, state FROM accounts WHERE customer";
    for (user, state) in select::<(String, String)>(database, sql, cold.clone()).await? {
        rows.accounts.insert(parse(&user)?, decode(&state)?);
    }
    let sql = "SELECT state FROM grants WHERE active = 1 AND customer";
    rows.add(select(database, sql, cold).await?)?;
    rows.active = rows.accounts.values().flat_map(|it| &it.grants).map(|line| line.id).collect();
    let named: BTreeSet<B256> = scopes.iter().flat_map(|scope| &scope.grants).copied().collect();
    let others = named.difference(&rows.active).map(B256::to_string).collect();
    rows.add(select(database, "SELECT state FROM grants WHERE id", others).await?)?;

    type Stored = (String, String, i64, String, String, String, String, Option<Vec<u8>>);
    let ids: BTreeSet<ChatId> = scopes.iter().filter_map(|scope| scope.request).collect();
    let sql = "SELECT id, customer, admitted_at, gateway, reserved, flowing, receipt, packed_receipt FROM requests WHERE id";
    let requests: Vec<Stored> =
        select(database, sql, ids.into_iter().map(String::from).collect()).await?;
    for (id, user, admitted_at, gateway, reserved, flowing, json, packed) in requests {
        let request = Request {
            user: parse(&user)?,
            admitted_at: admitted_at.unsigned_abs(),
            gateway: Some(gateway).filter(|gateway| !gateway.is_empty()),
            reserved: Amount::from_units(parse(&reserved)?),
            flowing: (!flowing.is_empty()).then(|| decode(&flowing)).transpose()?,
            receipt: receipt(&json, packed)?,
        };
        rows.requests.insert(parse(&id)?, Some(request));
    }
    Ok(rows)
}

impl Rows {
    fn add(&mut self, grants: Vec<(String,)>) -> Result<(), Error> {
        for (state,) in grants {
            let line: Line = decode(&state)?;
            self.accounts.entry(line.payment.grant.message.user).or_default().grants.push(line);
        }
        Ok(())
    }
}

/// Writes what differs. `after` is then left with the grants that are stored as active.
pub(super) async fn store(
    database: &mut Transaction,
    before: &Rows,
    after: &mut Rows,
    at: Moment,
) -> Result<(), Error> {
    use Cell::{Bytes, Number, Text};
    let (mut accounts, mut grants, mut requests) = (Vec::new(), Vec::new(), Vec::new());
    let nobody = Account::default();
    for (user, account) in &mut after.accounts {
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
        if *account != *old || grants.len() > written {
            accounts.push(vec![
                Text(customer),
                Text(encode(&*account)?),
                Number(account.claim_by(at).map_or(-1, integer)),
            ]);
        }
        account.grants.retain(|line| active.contains(&line.id));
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
            Text(String::new()),
            Bytes(request.receipt.as_ref().map(Packed::pack).unwrap_or_default()),
        ]);
    }
    upsert(database, [accounts, grants, requests]).await
}
