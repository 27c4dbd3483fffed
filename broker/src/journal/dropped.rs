//! Sellers whose answers failed verification.

use serde::Serialize;

use super::{Journal, sql::Sql};
use crate::store::StoreError;

/// A seller that routers leave out.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Dropped {
    /// The seller.
    #[serde(rename = "provider")]
    pub seller: String,
    /// Since when, in Unix seconds.
    pub at: u64,
    /// What failed.
    pub reason: String,
}

impl Journal {
    /// Keeps routers from using a seller, until it is readmitted.
    pub async fn drop_seller(&self, seller: &str, reason: String) -> Result<(), StoreError> {
        let row = (seller.to_owned(), self.now(), reason);
        self.write(|db| db.run("INSERT OR IGNORE INTO dropped VALUES (?, ?, ?)", row).map(drop))
            .await
    }

    /// The sellers that are dropped.
    pub async fn dropped(&self) -> Result<Vec<Dropped>, StoreError> {
        let rows =
            self.read(|db| db.all("SELECT seller, at, reason FROM dropped ORDER BY at", ()))?;
        Ok(rows.into_iter().map(|(seller, at, reason)| Dropped { seller, at, reason }).collect())
    }

    /// Lets routers use a dropped seller again. False when it was not dropped.
    pub async fn readmit(&self, seller: &str) -> Result<bool, StoreError> {
        let seller = seller.trim().to_owned();
        Ok(self.write(|db| db.run("DELETE FROM dropped WHERE seller = ?", [seller])).await? > 0)
    }
}
