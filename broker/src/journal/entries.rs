//! Writing down what is signed and paid.

use infertab_protocol::{Amount, Usage};
use serde_json::Value;
use sqlx::{SqliteConnection, query, query_as, query_scalar};

use super::{DAY, Journal, amount, text};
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

#[derive(Clone, Copy, Debug)]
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
    pub(super) async fn insert(
        &self,
        db: &mut SqliteConnection,
        now: i64,
        state: &str,
        held: Amount,
    ) -> sqlx::Result<Row> {
        query_scalar("INSERT INTO purchases (at, key, market, seller, service, model, currency, worth, state, held) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING id")
            .bind(now)
            .bind(&self.key)
            .bind(&self.market)
            .bind(&self.seller)
            .bind(&self.service)
            .bind(&self.model)
            .bind(&self.currency)
            .bind(text(self.worth))
            .bind(state)
            .bind(text(held))
            .fetch_one(db)
            .await
            .map(Row)
    }
}

fn patch(proof: &Value) -> String {
    if proof.is_object() { proof.to_string() } else { "{}".into() }
}

impl Row {
    pub(super) async fn promise(
        self,
        db: &mut SqliteConnection,
        promise: &Promise,
    ) -> sqlx::Result<()> {
        query("UPDATE purchases SET account = ?, request = ?, proof = ? WHERE id = ?")
            .bind(&promise.account)
            .bind(Some(&promise.request).filter(|request| !request.is_empty()))
            .bind(patch(&promise.proof))
            .bind(self.0)
            .execute(&mut *db)
            .await?;
        self.count(db, Amount::ZERO, promise.amount).await
    }

    /// A second bill for one purchase changes nothing.
    pub(super) async fn pay(
        self,
        db: &mut SqliteConnection,
        state: &str,
        bill: &Bill,
    ) -> sqlx::Result<()> {
        let updated = query("UPDATE purchases SET state = ?, fee = ?, input_tokens = ?, output_tokens = ?, proof = json_patch(proof, ?) WHERE id = ? AND state != 'paid'")
            .bind(state)
            .bind(text(bill.fee))
            .bind(bill.usage.input_tokens as i64)
            .bind(bill.usage.output_tokens as i64)
            .bind(patch(&bill.proof))
            .bind(self.0)
            .execute(&mut *db)
            .await?;
        self.count(db, bill.fee * updated.rows_affected(), Amount::ZERO).await
    }

    /// Adds to the totals of the day on which the purchase began.
    pub(super) async fn count(
        self,
        db: &mut SqliteConnection,
        fees: Amount,
        signed: Amount,
    ) -> sqlx::Result<()> {
        if (fees + signed).is_zero() {
            return Ok(());
        }
        let (worth, old_fees, old_signed): (String, String, String) = query_as(
            "SELECT worth, coalesce(fees, '0'), coalesce(signed, '0') FROM purchases p LEFT JOIN totals t
             ON (t.day, t.key, t.market, t.seller) = (p.at / ?, p.key, p.market, p.seller) WHERE id = ?",
        )
        .bind(DAY)
        .bind(self.0)
        .fetch_one(&mut *db)
        .await?;
        let worth = amount(&worth)?;
        query("REPLACE INTO totals SELECT at / ?, key, market, seller, ?, ? FROM purchases WHERE id = ?")
            .bind(DAY)
            .bind(text(amount(&old_fees)? + fees.at(worth)))
            .bind(text(amount(&old_signed)? + signed.at(worth)))
            .bind(self.0)
            .execute(db)
            .await
            .map(drop)
    }
}

impl Journal {
    pub(crate) async fn promise(&self, row: Row, promise: Promise) -> Result<(), StoreError> {
        self.write(move |db| Box::pin(async move { row.promise(db, &promise).await })).await
    }

    pub(crate) async fn pay(&self, row: Row, bill: Bill) -> Result<(), StoreError> {
        self.write(move |db| Box::pin(async move { row.pay(db, "paid", &bill).await })).await
    }

    /// Ends a purchase that was not paid for. A lost one stays in the budgets, since it may be yet.
    pub(crate) async fn give_up(&self, row: Row, lost: bool) -> Result<(), StoreError> {
        let end = query("UPDATE purchases SET state = ? WHERE id = ? AND state = 'running'")
            .bind(if lost { "lost" } else { "failed" })
            .bind(row.0);
        self.write(move |db| Box::pin(end.execute(db))).await.map(drop)
    }
}
