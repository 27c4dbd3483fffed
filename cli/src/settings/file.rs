//! Changing config.toml, with its comments and the rest of its text left as they are.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use infertab_protocol::text;
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value};

use super::{File, VERSION};
use crate::files;

/// Their keys are models' names, which can hold dots.
const OPEN_TABLES: [&str; 2] = ["tokenizers", "proxy.aliases"];

/// The keys whose values are in the ledger's currency.
pub(crate) const AMOUNTS: [&str; 9] = [
    "daily_limit",
    "request_limit",
    "budget",
    "top_up",
    "relay_fee",
    "lost_limit",
    "job_limit",
    "nostr.coins_per_sat",
    "zerog.coins_per_0g",
];

pub(crate) struct ConfigFile {
    pub(crate) path: PathBuf,
    document: DocumentMut,
}

/// The tables that lead to a key, and its name.
fn steps(key: &str) -> (Vec<String>, String) {
    let key = key.trim().trim_start_matches("--");
    let open = OPEN_TABLES
        .iter()
        .find_map(|table| Some((*table, key.strip_prefix(table)?.strip_prefix('.')?.to_owned())));
    let (tables, name) = open.unwrap_or_else(|| {
        let (tables, name) = key.rsplit_once('.').unwrap_or(("", key));
        (tables, name.replace('-', "_"))
    });
    (tables.split('.').filter(|table| !table.is_empty()).map(String::from).collect(), name)
}

impl ConfigFile {
    pub(crate) fn open(home: &Path) -> Result<Self> {
        let path = home.join("config.toml");
        let text =
            if path.exists() { files::read(&path)? } else { format!("version = {VERSION}\n") };
        let document = text.parse().map_err(|error: toml_edit::TomlError| {
            anyhow!("{}: {}", path.display(), text::at_line(&text, error.span(), error.message()))
        })?;
        Ok(Self { path, document })
    }

    /// Every key that has a value, with dots between its tables, and that value as it is typed.
    pub(crate) fn entries(&self) -> Vec<(String, String)> {
        fn within(table: &dyn TableLike, prefix: &str) -> Vec<(String, String)> {
            let entries = table.iter().flat_map(|(key, item)| {
                match (item.as_table_like(), item.as_value()) {
                    (Some(inner), _) => within(inner, &format!("{prefix}{key}.")),
                    (_, value) => value
                        .map(|value| (format!("{prefix}{key}"), typed(value)))
                        .into_iter()
                        .collect(),
                }
            });
            entries.collect()
        }
        fn typed(value: &Value) -> String {
            match value {
                Value::String(text) => text.value().clone(),
                Value::Array(values) => values.iter().map(typed).collect::<Vec<_>>().join(","),
                other => other.clone().decorated("", "").to_string(),
            }
        }
        within(self.document.as_table(), "")
    }

    /// A key as [`entries`](Self::entries) spells it.
    pub(crate) fn spelling(key: &str) -> String {
        let (mut tables, name) = steps(key);
        tables.push(name);
        tables.join(".")
    }

    /// The value is kept as the first of text, a number or truth value, and a list, that the key takes.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let list = value.split(',').map(str::trim).filter(|part| !part.is_empty());
        let forms = [Some(value.into()), value.parse().ok(), Some(list.collect::<Array>().into())];
        let mut refusals = Vec::new();
        for form in forms.into_iter().flatten() {
            // It is tried alone, so that a mistake elsewhere in the file does not stand in its way.
            let mut alone = DocumentMut::new();
            put(&mut alone, key, Value::clone(&form))?;
            match File::parse(&alone.to_string()) {
                Ok(_) => return put(&mut self.document, key, form),
                Err((_, why)) => refusals.push(why),
            }
        }
        let apt =
            refusals.iter().find(|why| !why.starts_with("invalid type")).unwrap_or(&refusals[0]);
        bail!("`{}` was not set: {}", text::one_line(key), text::one_line(apt))
    }

    /// False if the key had no value.
    pub(crate) fn unset(&mut self, key: &str) -> bool {
        let ((tables, name), root) = (steps(key), self.document.as_item_mut());
        let item =
            tables.iter().try_fold(root, |item, table| item.as_table_like_mut()?.get_mut(table));
        item.and_then(|item| item.as_table_like_mut()?.remove(&name)).is_some()
    }

    /// A file that is a link stays one.
    pub(crate) fn save(&self) -> Result<()> {
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        files::replace(&path, &self.document.to_string())
    }
}

fn put(document: &mut DocumentMut, key: &str, mut value: Value) -> Result<()> {
    let (tables, name) = steps(key);
    let mut table: &mut dyn TableLike = document.as_table_mut();
    for step in &tables {
        let mut empty = Table::new();
        empty.set_implicit(true);
        let inner = table.entry(step).or_insert(Item::Table(empty)).as_table_like_mut();
        table = inner.ok_or_else(|| anyhow!("`{}` is not a table", text::one_line(step)))?;
    }
    match table.get_mut(&name).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => drop(table.insert(&name, Item::Value(value))),
    }
    Ok(())
}
