//! The contents of calls and responses.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::VERSION;
use crate::lightning::Msat;

/// What a client asks of a function.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Call {
    /// The highest price for an iteration, which for a model is a token.
    pub max_iteration_cost: Msat,
    /// The most that one worker may charge for the call.
    pub max_total_cost: Msat,
    /// The function's arguments.
    pub args: Map<String, Value>,
    /// How many workers are to answer.
    #[serde(default = "one")]
    pub results: usize,
    /// The protocol's version.
    pub version: String,
}

/// A worker's result, error or price.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Response {
    /// JSON in a string. Null, with no `err`, in a negotiation.
    #[serde(default)]
    pub result: Value,
    /// The price of an iteration.
    pub iteration_cost: Msat,
    /// What the call costs.
    pub total_cost: Msat,
    /// Why it failed, as JSON in a string.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub err: Value,
    /// Whether another call would get more.
    #[serde(default)]
    pub more_results: bool,
    /// The protocol's version.
    pub version: String,
    /// How the worker is paid.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payment: Option<String>,
    /// What the client's balance lacks for this call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub needed: Option<Msat>,
}

fn one() -> usize {
    1
}

/// Before 1.0, another minor version is another protocol.
pub(super) fn is_known(version: &str) -> bool {
    version
        .strip_prefix("0.1.")
        .is_some_and(|patch| patch.starts_with(|c: char| c.is_ascii_digit()))
}

/// JSON that may be wrapped in a string.
pub(super) fn unwrapped(value: &Value) -> Value {
    value.as_str().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_else(|| value.clone())
}

impl Call {
    /// A call for one result.
    pub fn new(args: Map<String, Value>, max_iteration_cost: Msat, max_total_cost: Msat) -> Self {
        Self { max_iteration_cost, max_total_cost, args, results: 1, version: VERSION.into() }
    }

    /// The call that goes on after a model has answered this one with `text` and `more_results`.
    pub fn continued(&self, text: &str) -> Self {
        let mut next = self.clone();
        let begun = next.args.get("continue_final_message") == Some(&Value::Bool(true));
        if let Some(Value::String(prompt)) = next.args.get_mut("prompt") {
            prompt.push_str(text);
        } else if let Some(Value::Array(messages)) = next.args.get_mut("messages") {
            let before = begun.then(|| messages.pop()).flatten().unwrap_or_default();
            let content = format!("{}{text}", before["content"].as_str().unwrap_or_default());
            messages.push(serde_json::json!({"role": "assistant", "content": content}));
            next.args.extend([
                ("continue_final_message".into(), true.into()),
                ("add_generation_prompt".into(), false.into()),
            ]);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use nostr::{
        event::{EventId, Kind, Tag, Tags},
        key::PublicKey,
        types::Timestamp,
    };

    use super::*;

    /// The sample call of DDIP-001.
    const SAMPLE: &str = r#"{"max_iteration_cost": 1000, "max_total_cost": 1000000, "results": 1, "version": "0.1.0", "args": {"prompt": "<s>[INST] What is the capital of France? [/INST]", "model": "mistral-7b-instruct-v0.1.Q4_K_M.gguf", "temperature": 0.0, "top_p": 0.95, "top_k": 40, "min_p": 0.05, "typical_p": 1.0, "stop": [], "seed": 3283645831608526411, "response_format": null, "max_tokens": null, "presence_penalty": 0, "frequency_penalty": 0, "repeat_penalty": 1.0, "tfs_z": 1.0}}"#;

    #[test]
    fn the_sample_call_has_its_published_id_and_keeps_its_seed() {
        let client =
            PublicKey::from_hex("6e468422dfb74a5738702a8823b9b28168abab8655faacb6853cd0ee15deee93")
                .unwrap();
        let tags = Tags::from_list(vec![Tag::custom(
            "e",
            ["bf2376e17ba4ec269d10fcc996a4746b451152be9031fa48e74553dde5526bce"],
        )]);
        let id =
            EventId::compute(&client, &Timestamp::from(1722611197), &Kind::TextNote, &tags, SAMPLE);
        assert_eq!(id.to_hex(), "5c8fad559a474284f830751265d415e4872bd4ce51db4d56af00caa366961cc1");
        let call: Call = serde_json::from_str(SAMPLE).unwrap();
        assert_eq!(call.args["seed"].to_string(), "3283645831608526411");
    }

    #[test]
    fn a_conversation_is_continued_in_one_last_message() {
        let args = serde_json::json!({"messages": [{"role": "user", "content": "Count"}]});
        let call = Call::new(args.as_object().unwrap().clone(), Msat(1), Msat(9))
            .continued("1 2")
            .continued(" 3");
        assert_eq!(
            call.args["messages"],
            serde_json::json!([args["messages"][0], {"role": "assistant", "content": "1 2 3"}])
        );
    }
}
