//! Making and reading events.

use infertab_protocol::B256;
use nostr::{
    event::{Event, EventBuilder, FinalizeEvent, Kind, Tag},
    filter::Filter,
    key::{Keys, PublicKey, SecretKey},
    nips::nip44,
    types::Timestamp,
};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Error;

/// An event that is not signed yet.
#[must_use]
pub struct Draft(EventBuilder);

impl Draft {
    /// An event of this kind, dated now.
    pub fn new(kind: u16, content: impl ToString) -> Self {
        Self(EventBuilder::new(Kind::from(kind), content.to_string()))
    }

    /// Adds a tag with one value.
    pub fn tag(self, name: &str, value: impl ToString) -> Self {
        self.row(name, [value])
    }

    /// Adds a tag with several values.
    pub fn row(self, name: &str, values: impl IntoIterator<Item: ToString>) -> Self {
        Self(self.0.tag(Tag::custom(name, values.into_iter().map(|value| value.to_string()))))
    }

    /// Adds a tag for each value.
    pub fn each(self, name: &str, values: impl IntoIterator<Item: ToString>) -> Self {
        values.into_iter().fold(self, |draft, value| draft.tag(name, value))
    }

    /// Points at an event and at its author.
    pub fn answering(self, event: &Event) -> Self {
        self.tag("e", event.id).tag("p", event.pubkey)
    }

    /// Dates it, in Unix seconds.
    pub fn at(self, time: u64) -> Self {
        Self(self.0.custom_created_at(Timestamp::from(time)))
    }

    /// Signs it.
    pub fn sign(self, keys: &Keys) -> Event {
        self.0.finalize(keys).expect("keys in memory can always sign")
    }
}

/// Reads an event's tags and content.
pub trait Read {
    /// The values of each tag with this name.
    fn rows<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [String]>;

    /// The first value of each tag with this name.
    fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.rows(name).filter_map(|row| row.first()).map(String::as_str)
    }

    /// The first value of the first tag with this name.
    fn value<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.values(name).next()
    }

    /// Whether a tag with this name has this value.
    fn has(&self, name: &str, value: impl ToString) -> bool {
        let value = value.to_string();
        self.values(name).any(|found| found == value)
    }

    /// The content as JSON, or null.
    fn json(&self) -> Value;
}

impl Read for Event {
    fn rows<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [String]> {
        self.tags
            .iter()
            .filter_map(move |tag| tag.as_slice().split_first().filter(|(first, _)| *first == name))
            .map(|(_, values)| values)
    }

    fn json(&self) -> Value {
        serde_json::from_str(&self.content).unwrap_or_default()
    }
}

/// A filter for these kinds.
pub fn kinds(kinds: impl IntoIterator<Item = u16>) -> Filter {
    Filter::new().kinds(kinds.into_iter().map(Kind::from))
}

pub(crate) fn now() -> u64 {
    Timestamp::now().as_secs()
}

pub(crate) fn ago(seconds: u64) -> Timestamp {
    Timestamp::from(now().saturating_sub(seconds))
}

pub(crate) fn random() -> B256 {
    SecretKey::generate().to_secret_bytes().into()
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> B256 {
    use bitcoin::hashes::{Hash, sha256};
    sha256::Hash::hash(bytes.as_ref()).to_byte_array().into()
}

/// The keys that a secret stands for, such as one derived from a wallet.
pub fn keys_from(secret: impl AsRef<[u8]>) -> Keys {
    let seed = sha256([b"infertab nostr key", secret.as_ref()].concat());
    SecretKey::from_slice(&seed[..]).map_or_else(|_| keys_from(seed), Keys::new)
}

/// Encrypts with NIP-44.
pub fn seal(from: &Keys, to: &PublicKey, text: impl ToString) -> Result<String, Error> {
    nip44::encrypt(from.secret_key(), to, text.to_string(), nip44::Version::V2)
        .map_err(|error| Error::peer("cannot encrypt to that key", error))
}

pub(crate) fn unseal(keys: &Keys, from: &PublicKey, sealed: &str) -> Result<String, Error> {
    nip44::decrypt(keys.secret_key(), from, sealed)
        .map_err(|error| Error::peer("a message cannot be decrypted", error))
}

/// Decrypts JSON with NIP-44.
pub fn open<T: DeserializeOwned>(keys: &Keys, from: &PublicKey, sealed: &str) -> Result<T, Error> {
    serde_json::from_str(&unseal(keys, from, sealed)?)
        .map_err(|error| Error::peer("a message has the wrong shape", error))
}

/// Checks an event that did not come from a relay.
pub(crate) fn genuine(event: Event, kind: u16) -> Result<Event, Error> {
    match event.kind.as_u16() == kind && event.verify().is_ok() {
        true => Ok(event),
        false => Err(Error::Peer(format!("an event is not a signed one of kind {kind}"))),
    }
}
