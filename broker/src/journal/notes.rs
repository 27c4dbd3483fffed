//! What a market remembers between purchases.

use serde::{Serialize, de::DeserializeOwned};
use sqlx::{query, query_scalar};

use super::Journal;
use crate::store::StoreError;

impl Journal {
    /// Runs `change` on the note of this name, alone among all processes, and stores the result.
    pub async fn note<N, T>(
        &self,
        name: String,
        change: impl FnOnce(&mut N) -> T + Send + 'static,
    ) -> Result<T, StoreError>
    where
        N: Default + Serialize + DeserializeOwned + Send,
        T: Send + 'static,
    {
        self.write(move |db| {
            Box::pin(async move {
                let damaged = |error| sqlx::Error::Decode(Box::new(error));
                let old: Option<String> = query_scalar("SELECT note FROM notes WHERE name = ?")
                    .bind(&name)
                    .fetch_optional(&mut *db)
                    .await?;
                let mut note: N = old
                    .as_deref()
                    .map(serde_json::from_str)
                    .transpose()
                    .map_err(damaged)?
                    .unwrap_or_default();
                let (result, new) =
                    (change(&mut note), serde_json::to_string(&note).map_err(damaged)?);
                if old.as_ref() != Some(&new) {
                    query("REPLACE INTO notes VALUES (?, ?)")
                        .bind(name)
                        .bind(new)
                        .execute(db)
                        .await?;
                }
                Ok(result)
            })
        })
        .await
    }
}
