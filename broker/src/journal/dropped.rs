//! Sellers whose answers failed verification.

use serde::Serialize;
use sqlx::{query, query_as};

use super::Journal;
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
        let add = query("INSERT OR IGNORE INTO dropped VALUES (?, ?, ?)")
            .bind(seller.to_owned())
            .bind(self.now())
            .bind(reason);
        self.write(|db| Box::pin(add.execute(db))).await.map(drop)
    }

    /// The sellers that are dropped.
    pub async fn dropped(&self) -> Result<Vec<Dropped>, StoreError> {
        let all = query_as("SELECT seller, at, reason FROM dropped ORDER BY at");
        let rows = self.read(|db| Box::pin(all.fetch_all(db))).await?;
        Ok(rows.into_iter().map(|(seller, at, reason)| Dropped { seller, at, reason }).collect())
    }

    /// Lets routers use a dropped seller again. False when it was not dropped.
    pub async fn readmit(&self, seller: &str) -> Result<bool, StoreError> {
        let remove = query("DELETE FROM dropped WHERE seller = ?").bind(seller.trim().to_owned());
        Ok(self.write(|db| Box::pin(remove.execute(db))).await?.rows_affected() > 0)
    }
}
