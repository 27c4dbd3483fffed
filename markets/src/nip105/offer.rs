//! The offer event, written and read.

use infertab_broker::routing::Listing;
use nostr::event::Event;
use serde_json::{Value, json};

use super::{MARKET, OFFER};
use crate::{
    buyer::Terms,
    config::Protocol,
    event::{Draft, Read, sha256},
    lightning::Msat,
    seller::Stand,
};

const CHAT_API: &str = "https://api.openai.com/v1/chat/completions";

/// The value of an `i` or `o` tag: the SHA-256 of the schema as compact JSON, with sorted keys.
pub fn schema_hash(schema: &Value) -> String {
    let mut sorted = schema.clone();
    sorted.sort_all_objects();
    format!("{:x}", sha256(sorted.to_string()))
}

pub(super) fn input_schema(model: &str, default_limit: u32) -> Value {
    let message = json!({"type": "object", "required": ["role"], "properties": {"role": {"type": "string"}, "content": {"type": ["string", "array", "null"]}}});
    json!({
        "type": "object",
        "required": ["messages"],
        "properties": {
            "model": {"type": "string", "enum": [model]},
            "messages": {"type": "array", "minItems": 1, "items": message},
            "max_tokens": {"type": ["integer", "null"], "minimum": 1, "default": default_limit},
            "stream": {"enum": [false, null]},
        },
    })
}

fn output_schema() -> Value {
    let message = json!({"type": "object", "properties": {"role": {"type": "string"}, "content": {"type": ["string", "null"]}}});
    let choice =
        json!({"type": "object", "required": ["message"], "properties": {"message": message}});
    json!({"type": "object", "required": ["id", "choices"], "properties": {"id": {"type": "string"}, "choices": {"type": "array", "items": choice}}})
}

pub(super) fn endpoint(stand: &Stand, service: &str) -> String {
    format!("{}/nostr/{service}", stand.sales.public_url())
}

pub(crate) fn offers(stand: &Stand, closed: bool) -> impl Iterator<Item = Draft> {
    stand.config.offers_in(Protocol::Nip105).map(move |offer| {
        let (model, default_limit) = stand.model(offer);
        let (input, output) = (input_schema(model, default_limit), output_schema());
        let status = match stand.sales.ready(&offer.service) {
            _ if closed => "CLOSED",
            Ok(()) => "UP",
            Err(_) => "DOWN",
        };
        let (fixed, variable) = (offer.listed_request_msat(), offer.token_msat);
        // The specification and its implementations have several names for each price.
        let content = json!({
            "endpoint": endpoint(stand, &offer.service),
            "status": status,
            "fixedCost": fixed, "cost_fixed": fixed, "cost": fixed,
            "variableCost": variable, "cost_variable": variable,
            "costUnits": "TOKENS", "cost_units": "TOKENS",
            "schema": input, "inputSchema": input,
            "outputSchema": output,
            "description": format!("Chat completions from {model}"),
        });
        Draft::new(OFFER, content)
            .tag("d", &offer.service)
            .tag("s", CHAT_API)
            .tag("i", schema_hash(&input))
            .tag("o", schema_hash(&output))
            .tag("receipt", true)
            .each("t", &stand.config.hashtags)
    })
}

/// A service that is up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Offering {
    /// Its prices and endpoint. The type is `chatbot`, or else `api`.
    pub listing: Listing,
    /// The JSON Schema of a request, or null.
    pub schema: Value,
    /// The JSON Schema of a response, or null.
    pub output_schema: Value,
    /// Whether it gives zap receipts.
    pub receipts: bool,
}

impl Offering {
    /// A price by a unit that only the seller can count may come to `max_quote` more.
    pub(super) fn read(event: &Event, max_quote: Msat) -> Option<Self> {
        let content = event.json();
        let any = |names: &[&str]| {
            names
                .iter()
                .map(|name| &content[name])
                .find(|value| !value.is_null())
                .unwrap_or(&Value::Null)
        };
        let price = |names| match any(names) {
            Value::Null => Some(Msat::ZERO),
            price => {
                price.as_f64().filter(|price| *price >= 0.0).map(|price| Msat(price.ceil() as u64))
            }
        };
        let (fixed, variable) = (
            price(&["fixedCost", "cost_fixed", "cost"])?,
            price(&["variableCost", "cost_variable"])?,
        );
        let (schema, output_schema) =
            (any(&["schema", "inputSchema"]).clone(), content["outputSchema"].clone());
        let model = &schema["properties"]["model"];
        let model = model["enum"][0].as_str().or(model["const"].as_str());
        let chat = model.is_some() && schema["properties"]["messages"].is_object();
        let by_token = chat && any(&["costUnits", "cost_units"]) == "TOKENS";
        let name = event.value("d")?;
        let terms = Terms {
            name,
            model: model.unwrap_or(name),
            url: content["endpoint"].as_str()?,
            fixed: if by_token || variable == Msat::ZERO { fixed } else { fixed + max_quote },
            per_token: if by_token { variable } else { Msat::ZERO },
            default_max_tokens: schema["properties"]["max_tokens"]["default"].as_u64(),
        };
        let mut listing = terms.listing(MARKET, event.pubkey);
        if !chat {
            listing.offer.service_type = "api".into();
        }
        (content["status"] == "UP").then(|| Self {
            listing,
            schema,
            output_schema,
            receipts: event.has("receipt", true),
        })
    }
}

#[cfg(test)]
mod tests {
    use nostr::key::Keys;

    use super::*;

    fn read(content: Value) -> Option<Listing> {
        let event = Draft::new(OFFER, content).tag("d", "gpt").sign(&Keys::generate());
        Offering::read(&event, Msat::from_sats(50)).map(|offering| offering.listing)
    }

    #[test]
    fn every_spelling_of_a_price_is_read() {
        let schema = input_schema("gpt", 9);
        for (fixed, variable, units, input) in [
            ("fixedCost", "variableCost", "costUnits", "schema"),
            ("cost_fixed", "cost_variable", "cost_units", "schema"),
            ("cost", "variableCost", "costUnits", "inputSchema"),
        ] {
            let listing = read(json!({"endpoint": "https://a.example", "status": "UP", fixed: 1000, variable: 200, units: "TOKENS", input: schema})).unwrap();
            assert_eq!(
                (listing.flat_price, listing.offer.prices.output),
                (Msat(1000).amount(), Msat(200).amount())
            );
            assert_eq!(
                (listing.offer.service_type.as_str(), listing.offer.default_max_tokens),
                ("chatbot", 9)
            );
        }
    }

    #[test]
    fn a_price_by_the_second_is_capped_and_a_negative_one_is_no_offer() {
        let offer = |fixed: i64| json!({"endpoint": "https://a.example", "status": "UP", "fixedCost": fixed, "variableCost": 200, "costUnits": "SECS"});
        let listing = read(offer(1000)).unwrap();
        assert_eq!(
            (listing.flat_price, listing.offer.service_type.as_str()),
            (Msat::from_sats(51).amount(), "api")
        );
        assert_eq!(read(offer(-1)), None);
    }
}
