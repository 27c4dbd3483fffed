//! Writing down what is signed and paid.

use infertab_protocol::{Amount, Usage};
use rusqlite::Connection;
use serde_json::Value;

use super::{
    DAY, Journal,
    database::Durability,
    days::Upkeep,
    sql::{Result, Sql, Units},
};
use crate::store::StoreError;

/// What a purchase is for.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) key: String,
    pub(crate) market: String,
    pub(crate) seller: String,
    pub(crate) service: String,
    pub(crate) model: String,
    pub(crate) currency: String,
    pub(crate) worth: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Row(pub(super) i64);

/// What a seller is given before it answers.
#[derive(Clone, Debug, Default)]
pub struct Promise {
    /// Who pays, in the market's own terms.
    pub account: String,
    /// The request's id, unique in its market.
    pub request: String,
    /// How much more the seller can take from now on, whether or not it answers.
    pub amount: Amount,
    /// A JSON object, kept as the start of the purchase's proof.
    pub proof: Value,
}

/// What a request cost.
#[derive(Clone, Debug, Default)]
pub struct Bill {
    /// The fee, in the market's currency.
    pub fee: Amount,
    /// The tokens billed.
    pub usage: Usage,
    /// False when the answer was cut short.
    pub complete: bool,
    /// A JSON object, whose fields are added to the purchase's proof.
    pub proof: Value,
}

impl Entry {
    pub(super) fn insert(
        &self,
        db: &Connection,
        upkeep: Upkeep,
        state: &str,
        held: Amount,
    ) -> Result<Row> {
        let Self { key, market, seller, service, model, currency, worth } = self;
        db.run(
            "INSERT INTO purchases (at, key, market, seller, service, model, currency, worth, state, held) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (upkeep.now, key, market, seller, service, model, currency, Units(*worth), state, Units(held)),
        )?;
        let row = db.last_insert_rowid();
        upkeep.after(db, row).map(|()| Row(row))
    }
}

fn patch(proof: &Value) -> String {
    if proof.is_object() { proof.to_string() } else { "{}".into() }
}

impl Row {
    /// On the ledger, the proof is the packed `header`.
    pub(super) fn promise(
        self,
        db: &Connection,
        promise: &Promise,
        header: Option<&[u8]>,
    ) -> Result<()> {
        let request = Some(&promise.request).filter(|request| !request.is_empty());
        db.run(
            "UPDATE purchases SET account = ?, request = ?, proof = ?, header = ? WHERE id = ?",
            (&promise.account, request, patch(&promise.proof), header, self.0),
        )?;
        self.count(db, Amount::ZERO, promise.amount)
    }

    /// A second bill for one purchase changes nothing. On the ledger, the proof is the packed
    /// `receipt`.
    pub(super) fn pay(
        self,
        db: &Connection,
        state: &str,
        bill: &Bill,
        receipt: Option<&[u8]>,
    ) -> Result<()> {
        let (input, output) = (bill.usage.input_tokens as i64, bill.usage.output_tokens as i64);
        let proof = receipt.is_none().then(|| patch(&bill.proof));
        let updated = db.run(
            "UPDATE purchases SET state = ?1, fee = ?2, input_tokens = ?3, output_tokens = ?4, receipt = ?5,
             proof = CASE WHEN ?6 IS NULL THEN proof ELSE json_patch(proof, ?6) END WHERE id = ?7 AND state != 'paid'",
            (state, Units(bill.fee), input, output, receipt, proof, self.0),
        )?;
        self.count(db, bill.fee * updated as u64, Amount::ZERO)
    }

    /// Adds to the totals of the day on which the purchase began.
    pub(super) fn count(self, db: &Connection, fees: Amount, signed: Amount) -> Result<()> {
        if (fees + signed).is_zero() {
            return Ok(());
        }
        let (Units(worth), total, Units(old_fees), Units(old_signed)): (_, Option<i64>, _, _) = db.one(
            "SELECT worth, t.rowid, coalesce(fees, '0'), coalesce(signed, '0') FROM purchases p LEFT JOIN totals t
             ON (t.day, t.key, t.market, t.seller) = (p.at / ?, p.key, p.market, p.seller) WHERE id = ?",
            (DAY, self.0),
        )?;
        let (fees, signed) =
            (Units(old_fees + fees.at(worth)), Units(old_signed + signed.at(worth)));
        match total {
            Some(total) => db
                .run("UPDATE totals SET fees = ?, signed = ? WHERE rowid = ?", (fees, signed, total)),
            None => db.run(
                "INSERT INTO totals SELECT at / ?, key, market, seller, ?, ? FROM purchases WHERE id = ?",
                (DAY, fees, signed, self.0),
            ),
        }
        .map(drop)
    }
}

impl Journal {
    pub(crate) async fn promise(&self, row: Row, promise: Promise) -> Result<(), StoreError> {
        self.write(move |db| row.promise(db, &promise, None)).await
    }

    pub(crate) async fn pay(&self, row: Row, bill: Bill) -> Result<(), StoreError> {
        self.write(move |db| row.pay(db, "paid", &bill, None)).await
    }

    /// Ends a purchase that was not paid for, and then drops `waiting`. A lost one stays in the
    /// budgets, since it may be paid yet.
    pub(crate) fn give_up(&self, row: Row, lost: bool, waiting: impl Send + 'static) {
        let (state, released) = (if lost { "lost" } else { "failed" }, self.released.clone());
        let end = "UPDATE purchases SET state = ? WHERE id = ? AND state = 'running'";
        self.database.submit(
            Durability::Synced,
            move |db| db.run(end, (state, row.0)),
            move |ended| {
                if let Err(error) = ended {
                    tracing::warn!("a failed request stays in the budgets: {error}");
                }
                released.notify_waiters();
                drop(waiting);
            },
        );
    }
}
