//! Purchases that a market paid ahead for, and whose payment it has not seen end.

use std::collections::HashSet;

use serde_json::Value;

use super::{Bill, DAY, Journal, Row, sql::Sql};
use crate::Error;

/// How long such a purchase is asked about, and counts in a key's budget.
pub(super) const UNRESOLVED_FOR: i64 = 30 * DAY;

/// A purchase that is running or lost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unresolved {
    row: Row,
    /// Its seller.
    pub seller: String,
    /// When it began, in Unix seconds.
    pub at: u64,
    /// Whether its market has given up on the answer. If not, its process may have died.
    pub is_lost: bool,
    /// What was [promised](super::Promise).
    pub proof: Value,
}

impl Unresolved {
    /// The field of a proof in which a market notes how to find out. It goes when the purchase is
    /// paid.
    pub const NOTE: &str = "unresolved";
}

impl Journal {
    /// The purchases in `currency` that are neither paid nor failed.
    pub async fn unresolved(&self, currency: &str) -> Result<Vec<Unresolved>, Error> {
        let find = "SELECT id, seller, at, state = 'lost', proof FROM purchases
            WHERE state IN ('running', 'lost') AND at >= ? AND currency = ?";
        let rows = self.read(|db| db.all(find, (self.now() - UNRESOLVED_FOR, currency)))?;
        let read = |(id, seller, at, is_lost, proof): (_, _, _, _, String)| {
            let proof = serde_json::from_str(&proof).unwrap_or_default();
            Unresolved { row: Row(id), seller, at, is_lost, proof }
        };
        Ok(rows.into_iter().map(read).collect())
    }

    /// Ends one with its `bill`, or else as failed. False when it has ended meanwhile.
    pub async fn resolve(&self, purchase: &Unresolved, bill: Option<Bill>) -> Result<bool, Error> {
        let row = purchase.row;
        let resolved = self.write(move |db| {
            let end =
                "UPDATE purchases SET state = 'failed' WHERE id = ? AND state IN ('running', 'lost')";
            let was_open = db.run(end, [row.0])? > 0;
            if let Some(mut bill) = bill.filter(|_| was_open) {
                bill.proof[Unresolved::NOTE] = Value::Null;
                row.pay(db, "paid", &bill, None)?;
            }
            Ok(was_open)
        });
        let resolved = resolved.await?;
        self.released.notify_waiters();
        Ok(resolved)
    }

    /// The purchases of all markets that hold room in the budgets.
    pub(crate) fn holding(&self) -> Result<HashSet<Row>, Error> {
        let find = "SELECT id FROM purchases WHERE state IN ('running', 'lost') AND at >= ?";
        let rows = self.read(|db| db.all(find, [self.now() - UNRESOLVED_FOR]))?;
        Ok(rows.into_iter().map(|(id,)| Row(id)).collect())
    }
}
