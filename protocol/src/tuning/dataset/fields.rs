//! The keys of a row or a message. Each is taken as it is used, so what is left is what is ignored.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::RawValue;

use crate::text::one_line;

const LISTED_KEYS: usize = 50;
const LONGEST_KEY: usize = 60;

/// What reading rows has shown, beside their examples.
#[derive(Default)]
pub(super) struct Notes {
    pub(super) ignored: BTreeSet<String>,
    /// Whether a provider of the first release would refuse a row, or read it in another way.
    pub(super) needs_converting: bool,
}

/// Some JSON, which is parsed only as far as it is needed.
pub(super) type Json = Box<RawValue>;

/// Tables that are exported as JSON have null in the columns that a row does not use, so a key
/// with null counts as absent.
pub(super) struct Fields {
    unused: BTreeMap<String, Json>,
    used: Vec<&'static str>,
    /// Whether a key was renamed, or a value was not of its usual type.
    coerced: bool,
}

/// A stranger's key, fit for a message.
pub(super) fn shown(key: &str) -> String {
    one_line(key).chars().take(LONGEST_KEY).collect()
}

fn is_blank(value: &RawValue) -> bool {
    let inner = value.get().trim_matches('"').trim();
    let is_pair = |open, close| {
        let between = inner.strip_prefix(open).and_then(|rest| rest.strip_suffix(close));
        between.is_some_and(|between: &str| between.trim().is_empty())
    };
    value.get() == "null" || inner.is_empty() || is_pair('[', ']') || is_pair('{', '}')
}

pub(super) fn string(value: &RawValue) -> Option<String> {
    serde_json::from_str(value.get()).ok()
}

/// The JSON that a string holds, as a table's cell does. Any other value is itself.
pub(super) fn unquoted(value: Json) -> Json {
    string(&value).and_then(|text| RawValue::from_string(text).ok()).unwrap_or(value)
}

pub(super) fn list(value: &RawValue) -> Option<Vec<Json>> {
    serde_json::from_str(value.get()).ok()
}

/// True and false, as JSON, tables and spreadsheets write them.
pub(super) fn truth(value: &RawValue) -> Option<bool> {
    let text = value.get().trim_matches('"').trim().to_lowercase();
    match (text.as_str(), text.parse::<f64>()) {
        ("true", _) | (_, Ok(1.0)) => Some(true),
        ("false", _) | (_, Ok(0.0)) => Some(false),
        _ => None,
    }
}

impl Fields {
    pub(super) fn parse(object: &str) -> serde_json::Result<Self> {
        Ok(Self { unused: serde_json::from_str(object)?, used: Vec::new(), coerced: false })
    }

    /// Lets `Output` stand for `output`, where that is absent.
    pub(super) fn fold_case(&mut self, is_known: impl Fn(&str) -> bool) {
        let folded = |key: &str| key.trim().to_lowercase();
        let odd: Vec<_> = self.keys().filter(|key| folded(key) != *key).map(String::from).collect();
        for key in odd {
            if !self.unused.contains_key(&folded(&key)) {
                let value = self.unused.remove(&key);
                self.unused.extend(value.map(|value| (folded(&key), value)));
                self.coerced |= is_known(&folded(&key));
            }
        }
    }

    /// Takes a key that the user has named, without using it.
    pub(super) fn remove(&mut self, key: &str) -> Option<Json> {
        let value = self.unused.remove(key).or_else(|| self.unused.remove(&key.to_lowercase()));
        self.coerced |= value.is_some();
        value
    }

    /// Returns what it displaces.
    pub(super) fn insert(&mut self, key: &str, value: Json) -> Option<Json> {
        self.unused.insert(key.into(), value).filter(|displaced| !is_blank(displaced))
    }

    /// Adds the keys of an object within this one.
    pub(super) fn absorb(&mut self, inner: Self) {
        for (key, value) in inner.unused {
            if value.get() != "null" {
                self.unused.insert(key, value);
            }
        }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.unused.keys().map(String::as_str)
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.unused.get(key).is_some_and(|value| value.get() != "null")
    }

    pub(super) fn peek(&self, key: &str) -> Option<String> {
        string(self.unused.get(key)?)
    }

    pub(super) fn is_list(&self, key: &str) -> bool {
        self.unused.get(key).is_some_and(|value| value.get().starts_with('['))
    }

    /// The first of `keys` that holds something.
    pub(super) fn filled<'k>(&self, keys: &[&'k str]) -> Option<&'k str> {
        keys.iter().copied().find(|key| self.unused.get(*key).is_some_and(|it| !is_blank(it)))
    }

    /// The first of `keys` that is there, or else the first that is null, or else the first.
    pub(super) fn choose(&self, keys: &[&'static str]) -> &'static str {
        let present = keys.iter().find(|key| self.has(key));
        present.or(keys.iter().find(|key| self.unused.contains_key(**key))).unwrap_or(&keys[0])
    }

    pub(super) fn take(&mut self, key: &'static str) -> Option<Json> {
        let value = self.unused.remove(key).filter(|value| value.get() != "null")?;
        self.used.push(key);
        Some(value)
    }

    /// Text that may be empty. A whole number counts as its digits.
    pub(super) fn any_text(&mut self, key: &'static str) -> Result<String, String> {
        let absence = if self.unused.contains_key(key) { "empty" } else { "missing" };
        let value = self.take(key).ok_or_else(|| format!("`{key}` is {absence}"))?;
        if value.get().parse::<i128>().is_ok() {
            self.coerced = true;
            return Ok(value.get().into());
        }
        string(&value).ok_or_else(|| match value.get().starts_with('"') {
            true => format!("`{key}` holds half of a Unicode character"),
            false => format!("`{key}` must be a string"),
        })
    }

    pub(super) fn text(&mut self, key: &'static str) -> Result<String, String> {
        let text = self.any_text(key)?;
        if text.trim().is_empty() { Err(format!("`{key}` is empty")) } else { Ok(text) }
    }

    /// The text of the first of `keys` that has any.
    pub(super) fn optional(&mut self, keys: &[&'static str]) -> Result<Option<String>, String> {
        let is_empty = |value: &Json| string(value).is_some_and(|text| text.trim().is_empty());
        let key = keys.iter().find(|key| self.has(key) && !is_empty(&self.unused[**key]));
        key.map(|key| self.text(key)).transpose()
    }

    pub(super) fn list(&mut self, key: &'static str) -> Result<Vec<Json>, String> {
        self.coerced |= !self.is_list(key);
        let value = self.take(key).ok_or_else(|| format!("`{key}` is missing"))?;
        let advice = match string(&value).is_some_and(|text| text.starts_with('[')) {
            true => ". Its text is not JSON: in Python, write it with json.dumps",
            false => "",
        };
        list(&unquoted(value)).ok_or_else(|| format!("`{key}` must be a list{advice}"))
    }

    pub(super) fn mark_coerced(&mut self) {
        self.coerced = true;
    }

    /// Notes what is left, each key after `prefix`. The first release read the keys in `first`.
    pub(super) fn finish(self, prefix: &str, first: &[&str], notes: &mut Notes) {
        notes.needs_converting |= self.coerced || self.used.iter().any(|key| !first.contains(key));
        for (key, _) in self.unused.iter().filter(|(_, value)| !is_blank(value)) {
            notes.ignore(format!("{prefix}{}", shown(key)));
        }
    }
}

impl Notes {
    pub(super) fn ignore(&mut self, key: String) {
        if self.ignored.len() < LISTED_KEYS {
            self.ignored.insert(key);
        }
    }
}
