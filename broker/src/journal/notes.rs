//! What a market remembers between purchases.

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Journal,
    sql::{Sql, damaged},
};
use crate::store::StoreError;

impl Journal {
    pub(crate) fn read_note<N: Default + DeserializeOwned>(
        &self,
        name: &str,
    ) -> Result<N, StoreError> {
        self.read(|db| {
            let note = db.maybe::<(String,)>("SELECT note FROM notes WHERE name = ?", [name])?;
            note.map_or(Ok(N::default()), |(note,)| serde_json::from_str(&note).map_err(damaged))
        })
    }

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
            let old = db.maybe::<(String,)>("SELECT note FROM notes WHERE name = ?", [&name])?;
            let old = old.map(|(note,)| note);
            let note = old.as_deref().map(serde_json::from_str).transpose().map_err(damaged)?;
            let mut note: N = note.unwrap_or_default();
            let (result, new) = (change(&mut note), serde_json::to_string(&note).map_err(damaged)?);
            if old.as_ref() != Some(&new) {
                db.run("REPLACE INTO notes VALUES (?, ?)", (name, new))?;
            }
            Ok(result)
        })
        .await
    }
}
