use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use infertab_broker::journal::{self, Journal};
use infertab_protocol::Amount;
use serde_json::json;

use crate::output::{Output, currency, note, table};

#[derive(Subcommand)]
pub(super) enum Key {
    /// Make a key, and print its secret once. From then on every caller needs a key
    Add(Limits),
    /// Change a key's limits
    Limit(Limits),
    /// List the keys and what each has used
    List,
    /// End a key, also in a running proxy
    Revoke {
        /// The key's name
        name: String,
    },
}

#[derive(Args)]
pub(super) struct Limits {
    /// The key's name, such as that of the app
    name: String,
    /// The most that it ever spends
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    total: Option<Amount>,
    /// The most that it spends in a UTC day
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    per_day: Option<Amount>,
}

impl Key {
    pub(super) async fn run(self, journal: &Journal, output: Output) -> Result<()> {
        match self {
            Self::Add(Limits { name, total, per_day }) => {
                let secret = journal.add_key(&name, total, per_day).await?;
                output.result(&json!({"name": name.trim(), "key": secret}), &secret);
                note("This key is shown only now. The proxy needs a key from every caller.");
                return Ok(());
            }
            Self::Limit(Limits { name, total, per_day }) => {
                ensure!(total.or(per_day).is_some(), "give --total or --per-day");
                journal.limit_key(&name, total, per_day).await?;
            }
            Self::Revoke { name } => journal.revoke_key(&name).await?,
            Self::List => {}
        }
        let keys = journal.keys().await?;
        output.result(&keys, list(&keys));
        Ok(())
    }
}

fn list(keys: &[journal::Key]) -> String {
    if keys.is_empty() {
        return "There are no keys. Make one with `infertab proxy key add NAME`.".into();
    }
    let share = |used: Amount, limit: Option<Amount>| {
        limit.map_or_else(|| used.to_string(), |limit| format!("{used} of {limit}"))
    };
    let rows = keys.iter().map(|key| {
        let state = if key.revoked_at.is_some() { "revoked" } else { "active" };
        vec![
            key.name.clone(),
            share(key.used_today, key.daily_limit),
            share(key.used, key.budget),
            state.into(),
        ]
    });
    format!(
        "{}\n\nAmounts are in {}.",
        table(&["KEY", "TODAY", "IN ALL", "STATE"], rows),
        currency()
    )
}
