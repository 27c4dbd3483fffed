//! Local API keys. Only their hashes are stored.

use infertab_protocol::{Amount, keccak256};
use serde::Serialize;

use super::{
    Journal,
    limits::Exposure,
    sql::{Sql, Units},
};
use crate::{Error, shared::random, store::StoreError};

const MAX_NAME: usize = 64;

/// One app's key, without its secret.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Key {
    /// What its spending is recorded under.
    pub name: String,
    /// The most that it ever spends.
    pub budget: Option<Amount>,
    /// The most that it spends in a day.
    pub daily_limit: Option<Amount>,
    /// What counts against `budget`.
    pub used: Amount,
    /// What counts against `daily_limit`.
    pub used_today: Amount,
    /// When it was revoked, in Unix seconds.
    pub revoked_at: Option<u64>,
}

/// Why a key cannot be made or changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum KeyError {
    #[error("a key's name is 1 to {MAX_NAME} characters, on one line")]
    Name,
    #[error("there already is a key named `{0}`. Choose another name")]
    Taken(String),
    #[error("there is no key named `{0}`. `infertab proxy key list` shows them")]
    Unknown(String),
    #[error(transparent)]
    Broker(#[from] Error),
}

impl From<StoreError> for KeyError {
    fn from(error: StoreError) -> Self {
        Self::Broker(error.into())
    }
}

fn hash(secret: &str) -> String {
    keccak256(secret).to_string()
}

impl Journal {
    /// Makes a key and returns its secret, which cannot be read again.
    pub async fn add_key(
        &self,
        name: &str,
        budget: Option<Amount>,
        daily_limit: Option<Amount>,
    ) -> Result<String, KeyError> {
        let name = name.trim();
        if !(1..=MAX_NAME).contains(&name.chars().count()) || name.contains(char::is_control) {
            return Err(KeyError::Name);
        }
        let secret = format!("sk-infertab-{:x}", random()?);
        let (budget, daily_limit) = (budget.map(Units), daily_limit.map(Units));
        let row = (name.to_owned(), hash(&secret), budget, daily_limit, self.now());
        let add = "INSERT OR IGNORE INTO keys VALUES (?, ?, ?, ?, ?, NULL)";
        match self.write(move |db| db.run(add, row)).await? {
            0 => Err(KeyError::Taken(name.into())),
            _ => Ok(secret),
        }
    }

    /// Changes the limits that are given, and leaves the other as it is.
    pub async fn limit_key(
        &self,
        name: &str,
        budget: Option<Amount>,
        daily_limit: Option<Amount>,
    ) -> Result<(), KeyError> {
        let change = "UPDATE keys SET budget = coalesce(?, budget), daily_limit = coalesce(?, daily_limit) WHERE name = ?";
        let values = (budget.map(Units), daily_limit.map(Units), name.to_owned());
        known(name, self.write(move |db| db.run(change, values)).await?)
    }

    /// Ends a key. Its name stays taken, so that its history stays its own.
    pub async fn revoke_key(&self, name: &str) -> Result<(), KeyError> {
        let revoke = "UPDATE keys SET revoked_at = coalesce(revoked_at, ?) WHERE name = ?";
        let values = (self.now(), name.to_owned());
        known(name, self.write(move |db| db.run(revoke, values)).await?)
    }

    /// The name of the key with this secret, unless it is revoked.
    pub async fn key_named_by(&self, secret: &str) -> Result<Option<String>, StoreError> {
        let find = "SELECT name FROM keys WHERE hash = ? AND revoked_at IS NULL";
        Ok(self.read(|db| db.maybe(find, [hash(secret)]))?.map(|(name,)| name))
    }

    /// Whether a key was ever made.
    pub async fn has_keys(&self) -> Result<bool, StoreError> {
        self.read(|db| db.one("SELECT EXISTS (SELECT 1 FROM keys)", ())).map(|(any,)| any)
    }

    /// Every key, the revoked ones too.
    pub async fn keys(&self) -> Result<Vec<Key>, StoreError> {
        type Stored = (String, Option<Units>, Option<Units>, Option<u64>);
        let now = self.now();
        self.scan(move |db| {
            let all = "SELECT name, budget, daily_limit, revoked_at FROM keys ORDER BY name";
            let key = |(name, budget, daily_limit, revoked_at): Stored| {
                Ok(Key {
                    budget: budget.map(|units| units.0),
                    daily_limit: daily_limit.map(|units| units.0),
                    used: Exposure::read(db, Some(&name), false, now)?.used(),
                    used_today: Exposure::read(db, Some(&name), true, now)?.used(),
                    revoked_at,
                    name,
                })
            };
            db.all(all, ())?.into_iter().map(key).collect()
        })
        .await
    }
}

fn known(name: &str, rows: usize) -> Result<(), KeyError> {
    if rows == 0 { Err(KeyError::Unknown(name.into())) } else { Ok(()) }
}
