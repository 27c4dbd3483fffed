//! What the Responses and Messages APIs share on their way to a chat completion and back.

mod answer;
mod conversation;
mod fields;
mod ignored;
mod request;

pub(crate) use answer::{Answer, Block, Call, Ending, Step};
pub(crate) use conversation::{Conversation, Part};
pub(crate) use fields::{Content, Fields};
pub(crate) use ignored::{IGNORED, Ignored};
use infertab_protocol::{Clock, SystemClock, sse::Event};
pub(crate) use request::{ChatRequest, Function, Schema};
use serde::Serialize;
use serde_json::{Value, value::RawValue};

use crate::refusal::Refusal;

pub(crate) fn now() -> u64 {
    SystemClock.now()
}

/// JSON as text. A `Value` would sort a schema's properties, and models write them in order.
pub(crate) fn raw(value: &impl Serialize) -> Box<RawValue> {
    serde_json::value::to_raw_value(value).unwrap_or_default()
}

/// The random part of a response's ids.
pub(crate) fn new_id() -> Result<String, Refusal> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes)
        .map_err(|error| Refusal::new(500, "randomness", format!("no random numbers: {error}")))?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

/// Both APIs name each event twice.
pub(crate) fn event(kind: &str, mut data: Value) -> String {
    data["type"] = kind.into();
    format!("event: {kind}\n{}", Event::Data(data.to_string()).encode())
}
