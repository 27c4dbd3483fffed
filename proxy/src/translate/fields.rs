//! Reading a request's JSON so that no field is lost in silence, and each error names its place.

use indexmap::IndexMap;
use infertab_protocol::text::one_line;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::ignored::Ignored;
use crate::refusal::Refusal;

/// A parsed entry takes many times the three bytes that it can be written in.
const MOST_ENTRIES: usize = 100_000;
/// These say nothing to a model. Engines cache a prompt's start without being told where.
const BOOKKEEPING: [&str; 7] =
    ["id", "status", "phase", "caller", "signature", "cache_control", "prompt_cache_breakpoint"];

/// A JSON object. Reading a field takes it, and any that is never read is noted as ignored.
pub(crate) struct Fields<'a> {
    path: String,
    unread: IndexMap<String, &'a RawValue>,
    ignored: &'a Ignored,
}

/// A field that is a string or a list of objects.
pub(crate) enum Content<'a> {
    Text(String),
    Parts(Vec<Fields<'a>>),
}

fn shown(text: &str) -> String {
    one_line(&text.chars().take(200).collect::<String>())
}

fn invalid(path: &str, what: &str) -> Refusal {
    let path = shown(path);
    Refusal::new(400, "invalid_request", format!("`{path}` {what}")).at(path)
}

impl<'a> Fields<'a> {
    pub(crate) fn of_body(body: &'a [u8], ignored: &'a Ignored) -> Result<Self, Refusal> {
        infertab_protocol::check_shape(body)
            .map_err(|error| Refusal::new(413, "too_large", error.to_string()))?;
        let unread = serde_json::from_slice(body).map_err(|error| {
            let what = if error.is_data() {
                "a JSON object".into()
            } else {
                format!("valid JSON: {error}")
            };
            Refusal::new(400, "invalid_request", format!("the request body is not {what}"))
        })?;
        Ok(Self { path: String::new(), unread, ignored })
    }

    pub(crate) fn of(
        json: &'a RawValue,
        path: String,
        ignored: &'a Ignored,
    ) -> Result<Self, Refusal> {
        let unread =
            serde_json::from_str(json.get()).map_err(|_| invalid(&path, "must be an object"))?;
        Ok(Self { path, unread, ignored })
    }

    fn path_of(&self, name: &str) -> String {
        [&self.path, name].join(".").trim_matches('.').into()
    }

    pub(crate) fn invalid(&self, name: &str, what: &str) -> Refusal {
        invalid(&self.path_of(name), what)
    }

    /// Refuses the field `name`, or with an empty name the object, for being `what`.
    pub(crate) fn unsupported(&self, name: &str, what: &str, advice: &str) -> Refusal {
        let why = format!(
            "is {}, which the proxy cannot put in a chat completion. {advice}",
            shown(what)
        );
        Refusal { code: "unsupported", ..self.invalid(name, &why) }
    }

    /// Refuses the object for its `type`.
    pub(crate) fn unsupported_type(&self, kind: &str) -> Refusal {
        self.unsupported("", &format!("of the type `{kind}`"), "Leave it out")
    }

    pub(crate) fn ignore(&self, name: &str) {
        self.ignored.note(&self.path_of(name));
    }

    /// Notes the whole object under one name.
    pub(crate) fn ignore_as(mut self, name: &str) {
        self.unread.clear();
        self.ignore(name);
    }

    /// Looks at a field without taking it. A null counts as absent.
    pub(crate) fn peek(&self, name: &str) -> Option<&'a RawValue> {
        self.unread.get(name).copied().filter(|value| value.get() != "null")
    }

    pub(crate) fn raw(&mut self, name: &str) -> Option<&'a RawValue> {
        let value = self.peek(name);
        self.unread.swap_remove(name);
        value
    }

    pub(crate) fn get<T: Deserialize<'a>>(&mut self, name: &str) -> Result<Option<T>, Refusal> {
        let read = self.raw(name).map(|value| serde_json::from_str(value.get())).transpose();
        read.map_err(|error| {
            let error = error.to_string();
            let why = error.rsplit_once(" at line ").map_or(&*error, |(why, _)| why);
            self.invalid(name, &format!("cannot be read: {}", shown(why)))
        })
    }

    pub(crate) fn need<T: Deserialize<'a>>(&mut self, name: &str) -> Result<T, Refusal> {
        self.get(name)?.ok_or_else(|| self.invalid(name, "is missing"))
    }

    pub(crate) fn object(&mut self, name: &str) -> Result<Option<Self>, Refusal> {
        self.raw(name).map(|value| Self::of(value, self.path_of(name), self.ignored)).transpose()
    }

    pub(crate) fn need_object(&mut self, name: &str) -> Result<Self, Refusal> {
        self.object(name)?.ok_or_else(|| self.invalid(name, "is missing"))
    }

    /// The entries of a list, unparsed.
    pub(crate) fn entries(&mut self, name: &str) -> Result<Vec<&'a RawValue>, Refusal> {
        let entries: Vec<_> = self.get(name)?.unwrap_or_default();
        match entries.len() > MOST_ENTRIES {
            true => Err(self.invalid(name, &format!("has more than {MOST_ENTRIES} entries"))),
            false => Ok(entries),
        }
    }

    pub(crate) fn list(&mut self, name: &str) -> Result<Vec<Self>, Refusal> {
        let (entries, path) = (self.entries(name)?.into_iter().enumerate(), self.path_of(name));
        entries
            .map(|(index, entry)| Self::of(entry, format!("{path}[{index}]"), self.ignored))
            .collect()
    }

    pub(crate) fn is_text(&self, name: &str) -> bool {
        self.peek(name).is_some_and(|value| value.get().starts_with('"'))
    }

    pub(crate) fn content(&mut self, name: &str) -> Result<Content<'a>, Refusal> {
        match self.is_text(name) {
            true => self.need(name).map(Content::Text),
            false => self.list(name).map(Content::Parts),
        }
    }

    /// Refuses any field that is left, unless it is one of the `hints` or the user lets it go.
    pub(crate) fn finish(self, hints: &[&str], let_go: &[String]) -> Result<(), Refusal> {
        let known = |name: &&String| hints.contains(&name.as_str()) || let_go.contains(name);
        let Some(name) = self.left().find(|name| !known(name)) else { return Ok(()) };
        let advice = format!("Leave it out, or start the proxy with --ignore {}", shown(name));
        Err(self.unsupported(name, "a field", &advice))
    }

    fn left(&self) -> impl Iterator<Item = &String> {
        let says_something = |(name, value): &(&String, &&RawValue)| {
            !BOOKKEEPING.contains(&name.as_str()) && !["null", "[]", "{}"].contains(&value.get())
        };
        self.unread.iter().filter(says_something).map(|(name, _)| name)
    }
}

impl Drop for Fields<'_> {
    fn drop(&mut self) {
        self.left().for_each(|name| self.ignore(name));
    }
}
