//! JSON objects that the gateway changes a little and passes on.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{
    Value,
    value::{RawValue, to_raw_value},
};

/// A JSON object whose values keep their exact text, so that what the gateway does not know passes
/// through unchanged. A repeated key keeps its last value, the one that was priced.
#[derive(Deserialize)]
pub(crate) struct Fields(IndexMap<String, Box<RawValue>>);

impl Fields {
    pub(crate) fn get(&self, name: &str) -> Value {
        self.0.get(name).and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
    }

    pub(crate) fn raw(&self, name: &str) -> Option<&RawValue> {
        self.0.get(name).map(AsRef::as_ref)
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(crate) fn set(&mut self, name: &str, value: &Value) {
        self.0.extend(to_raw_value(value).map(|raw| (name.into(), raw)));
    }

    /// Sets a field, or removes it for `None`.
    pub(super) fn put(&mut self, name: &str, value: Option<impl Into<Value>>) {
        match value {
            Some(value) => self.set(name, &value.into()),
            None => self.remove(name),
        }
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.shift_remove(name);
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| keep(name));
    }

    pub(crate) fn to_json(&self) -> String {
        let size = self.0.iter().map(|(name, raw)| name.len() + raw.get().len() + 4).sum::<usize>();
        let mut json = Vec::with_capacity(size + 2);
        serde_json::to_writer(&mut json, &self.0).expect("raw values under string keys serialise");
        String::from_utf8(json).expect("JSON is UTF-8")
    }
}
