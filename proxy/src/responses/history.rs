//! Looking up the responses and items that a request names.

use std::sync::Arc;

use infertab_protocol::text::one_line;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{json, value::RawValue};

use crate::{
    body::check_size,
    refusal::Refusal,
    state::Shared,
    store::Stored,
    translate::{Fields, raw},
};

pub(super) fn response_id(random: &str) -> String {
    format!("resp_{random}")
}

/// An item's id says where it is stored, so items need no index of their own.
pub(super) fn item_id(prefix: &str, random: &str, index: usize) -> String {
    format!("{prefix}_{random}_{index}")
}

pub(super) fn not_stored(id: &str) -> Refusal {
    let message = format!(
        "`{}` is not found. The proxy keeps responses for the key that made them, until it stops or passes --store-mib. Send the whole conversation, with `store` false",
        one_line(&id.chars().take(100).collect::<String>())
    );
    Refusal::new(404, "not_found", message)
}

#[derive(Deserialize)]
struct Reference {
    id: String,
    r#type: Option<String>,
    role: Option<IgnoredAny>,
}

/// A conversation's items.
pub(super) struct History {
    pub(super) previous: Option<String>,
    /// The earlier turns, oldest first.
    pub(super) turns: Vec<Arc<Stored>>,
    /// The request's own items, with each reference replaced.
    pub(super) input: Vec<Box<RawValue>>,
}

impl History {
    pub(super) fn read(
        request: &mut Fields,
        shared: &Shared,
        key: Option<&str>,
    ) -> Result<Self, Refusal> {
        // A short request can name a large item many times.
        let mut bytes = 0;
        let mut weigh = |item: &RawValue| {
            bytes += item.get().len();
            check_size(bytes, &shared.options)
        };
        let previous: Option<String> = request.get("previous_response_id")?;
        let (mut turns, mut wanted) = (Vec::new(), previous.clone());
        while let Some(id) = wanted {
            let missing =
                || Refusal { status: 400, code: "previous_response_not_found", ..not_stored(&id) };
            let turn =
                shared.store.get(key, &id).ok_or_else(|| missing().at("previous_response_id"))?;
            turn.items().try_for_each(&mut weigh)?;
            wanted = turn.previous.clone();
            turns.push(turn);
        }
        turns.reverse();
        let mut input = Vec::new();
        if request.is_text("input") {
            input.push(raw(&json!({"role": "user", "content": request.need::<String>("input")?})));
        }
        for item in request.entries("input")? {
            let item = match referred_to(item) {
                Some(id) => {
                    stored_item(shared, key, &id).ok_or_else(|| not_stored(&id).at("input"))?
                }
                None => item.to_owned(),
            };
            weigh(&item)?;
            input.push(item);
        }
        Ok(Self { previous, turns, input })
    }
}

/// A reference may leave out its type, and so may a message.
fn referred_to(item: &RawValue) -> Option<String> {
    let Reference { id, r#type, role } = serde_json::from_str(item.get()).ok()?;
    r#type.map_or(role.is_none(), |kind| kind == "item_reference").then_some(id)
}

fn stored_item(shared: &Shared, key: Option<&str>, id: &str) -> Option<Box<RawValue>> {
    let (random, index) = id.split_once('_')?.1.split_once('_')?;
    shared.store.get(key, &response_id(random))?.output.get(index.parse::<usize>().ok()?).cloned()
}
