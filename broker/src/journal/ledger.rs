//! The journal's side of infertab's own ledger: vouchers going in.

use std::{collections::BTreeMap, sync::Arc};

use infertab_bindings::Chain;
use infertab_protocol::{Address, Amount, ChatId, Domain, Grant, Outcome, relay::Authorization};
use rusqlite::Connection;
use serde_json::json;

use super::{
    Bill, DAY, Entry, Journal, Promise, Row,
    database::Durability,
    days::Upkeep,
    proofs,
    sql::{Result, Sql, Units},
};
use crate::{
    inference::{Reason, RelayFee, Signing, VoucherLog},
    routing::LEDGER,
    store::{self, StoreError},
};

/// What reports show in place of a model.
const RELAY_FEE: &str = "(relay fee)";

/// A voucher, ready to be written.
struct Voucher {
    entry: Entry,
    promise: Promise,
    grant: Grant,
    earlier: Amount,
    bill: Option<(&'static str, Bill)>,
    /// The header, or else the bill's receipt.
    packed: Option<Vec<u8>>,
}

pub(super) fn account(domain: &Domain, user: Address) -> String {
    format!("{}-{:x}-{user:x}", domain.chain_id(), domain.contract())
}

impl Voucher {
    fn of(signing: &Signing<'_>) -> Self {
        let (domain, grant) = (signing.chain.domain(), signing.grant);
        let (request, bill, packed) = match signing.reason {
            Reason::Request(id, header) => {
                (Some(id), None, Some(proofs::pack_header(domain, header)))
            }
            Reason::Extension(id) => (Some(id), None, None),
            Reason::Receipt { id, receipt, signer, due } => {
                let bill = Bill {
                    fee: due,
                    usage: receipt.message.usage,
                    complete: receipt.message.outcome == Outcome::Completed,
                    proof: proofs::of_receipt(signer, receipt),
                };
                (Some(id), Some(("paid", bill)), Some(proofs::pack_receipt(signer, receipt)))
            }
            Reason::Settlement(fee) => {
                (None, Some(("settled", Bill { fee, ..Bill::default() })), None)
            }
        };
        let promise = Promise {
            account: account(domain, grant.user),
            request: request.map(String::from).unwrap_or_default(),
            amount: signing.raised,
            ..Promise::default()
        };
        let entry = Entry {
            key: String::new(),
            market: LEDGER.into(),
            seller: grant.provider.to_string(),
            service: signing.service.into(),
            model: signing.model.into(),
            currency: signing.chain.currency().id().into(),
            worth: Amount::COIN,
        };
        Self { entry, promise, grant, earlier: signing.accepted, bill, packed }
    }

    /// Returns the bill when the voucher pays for the `reserved` row.
    fn write(self, db: &Connection, reserved: Option<Row>, upkeep: Upkeep) -> Result<Option<Bill>> {
        let (account, id) = (&self.promise.account, self.grant.id().to_string());
        let known = "SELECT 1 FROM grants WHERE account = ? AND id = ?";
        if db.maybe::<(i64,)>(known, (account, &id))?.is_none() {
            let row = (account, id, json!(self.grant).to_string(), Units(self.earlier));
            db.run("INSERT INTO grants VALUES (?, ?, ?, ?)", row)?;
        }
        let begun =
            db.maybe("SELECT id FROM purchases WHERE request = ?", [&self.promise.request])?;
        let row = match (begun, reserved.filter(|_| self.bill.is_none())) {
            (Some((id,)), _) => Row(id),
            (None, Some(row)) => row,
            (None, None) => self.entry.insert(db, upkeep, "open", Amount::ZERO)?,
        };
        let packed = self.packed.as_deref();
        match begun {
            Some(_) => row.count(db, Amount::ZERO, self.promise.amount)?,
            None => row.promise(db, &self.promise, packed.filter(|_| self.bill.is_none()))?,
        }
        let Some((state, bill)) = self.bill else { return Ok(None) };
        row.pay(db, state, &bill, packed)?;
        Ok((reserved == Some(row)).then_some(bill))
    }
}

#[async_trait::async_trait]
impl VoucherLog for Journal {
    async fn signing(
        &self,
        signing: Signing<'_>,
        entry: &mut dyn store::Entry,
    ) -> Result<(), StoreError> {
        self.voucher(&signing, None, entry, drop).await
    }

    async fn release(&self, id: ChatId) -> Result<(), StoreError> {
        let end = "UPDATE purchases SET state = 'failed' WHERE request = ? AND state IN ('running', 'lost')";
        self.write(move |db| db.run(end, [id.to_string()])).await?;
        self.released.notify_waiters();
        Ok(())
    }

    /// The row has no account, since no claim is reconciled with it. Until its end is known, it
    /// counts in the budgets as a lost answer does.
    async fn relayed(
        &self,
        chain: &Chain,
        step: &Authorization,
        fate: RelayFee,
    ) -> Result<(), StoreError> {
        let entry = Entry {
            key: String::new(),
            market: LEDGER.into(),
            seller: step.relayer.to_string(),
            service: String::new(),
            model: RELAY_FEE.into(),
            currency: chain.currency().id().into(),
            worth: Amount::COIN,
        };
        let request = format!("{:x}-{:x}-{:x}", chain.ledger(), step.user, step.nonce());
        let (fee, upkeep) = (step.fee, self.upkeep());
        let promise = Promise { request, ..Promise::default() };
        self.write(move |db| {
            let known = "SELECT id, state = 'settled' FROM purchases WHERE request = ?";
            let row = match db.maybe(known, [&promise.request])? {
                Some((_, true)) => return Ok(()),
                Some((id, false)) => Row(id),
                None => {
                    let row = entry.insert(db, upkeep, "lost", fee)?;
                    row.promise(db, &promise, None).map(|()| row)?
                }
            };
            match fate {
                RelayFee::Signed => Ok(()),
                RelayFee::Paid => {
                    row.count(db, Amount::ZERO, fee)?;
                    row.pay(db, "settled", &Bill { fee, ..Bill::default() }, None)
                }
                RelayFee::Void => {
                    db.run("UPDATE purchases SET state = 'failed' WHERE id = ?", [row.0]).map(drop)
                }
            }
        })
        .await
    }
}

impl Journal {
    /// Writes a voucher down: with the next save of its tab if that is in this journal, and
    /// otherwise now. `written` then gets the bill, if the voucher pays for the `reserved` row.
    pub(crate) async fn voucher(
        &self,
        signing: &Signing<'_>,
        reserved: Option<Row>,
        entry: &mut dyn store::Entry,
        written: impl FnOnce(Option<Bill>) + Send + Sync + 'static,
    ) -> Result<(), StoreError> {
        let (voucher, upkeep) = (Voucher::of(signing), self.upkeep());
        let write = move |db: &Connection| voucher.write(db, reserved, upkeep);
        match entry.alongside().filter(|it| Arc::ptr_eq(&it.database, &self.database)) {
            Some(alongside) => alongside.add(write, written),
            None => {
                self.database.write(Durability::Synced, write, |bill| bill.map(written)).await?
            }
        }
        Ok(())
    }

    /// The row of a request that began today, and no longer counts in the budgets.
    pub(crate) fn released_today(&self, id: ChatId) -> Result<Option<Row>, StoreError> {
        let find = "SELECT id FROM purchases WHERE request = ? AND state = 'failed' AND at >= ?";
        let found = self.read(|db| db.maybe(find, (id.to_string(), self.now() / DAY * DAY)))?;
        Ok(found.map(|(id,)| Row(id)))
    }

    /// The requests on the ledger that hold room in the budgets, by provider.
    pub(crate) fn held(&self) -> Result<BTreeMap<Address, Vec<ChatId>>, StoreError> {
        let find = "SELECT seller, request FROM purchases WHERE state IN ('running', 'lost') AND at >= ? AND request LIKE 'chatcmpl-%'";
        let rows: Vec<(String, String)> = self.read(|db| db.all(find, [self.now() - 2 * DAY]))?;
        let mut held = BTreeMap::<_, Vec<_>>::new();
        for (seller, request) in rows {
            if let (Ok(provider), Ok(id)) = (seller.parse(), request.parse()) {
                held.entry(provider).or_default().push(id);
            }
        }
        Ok(held)
    }
}
