//! How values become columns.

use std::{fmt::Display, str::FromStr};

use infertab_protocol::{SignedReceipt, packed::Packed};
use serde::{Serialize, de::DeserializeOwned};

use crate::Error;

pub(super) fn integer(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn damaged(error: impl Display) -> Error {
    Error::Book(format!("a row is damaged: {error}"))
}

pub(super) fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, Error> {
    text.parse().map_err(damaged)
}

pub(super) fn encode(value: &impl Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(damaged)
}

pub(super) fn decode<T: DeserializeOwned>(json: &str) -> Result<T, Error> {
    serde_json::from_str(json).map_err(damaged)
}

/// A request's receipt, from whichever of its two columns holds one.
pub(super) fn receipt(json: &str, packed: Option<Vec<u8>>) -> Result<Option<SignedReceipt>, Error> {
    match (json, packed.as_deref().unwrap_or_default()) {
        ("", []) => Ok(None),
        ("", packed) => SignedReceipt::unpack(packed).map(Some).ok_or_else(|| damaged("a receipt")),
        (json, _) => decode(json),
    }
}
