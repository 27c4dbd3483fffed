//! What an audit adds to a request, and takes out of its answer again.

use std::collections::BTreeMap;

use infertab_protocol::Route;
use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};

/// How many alternatives to each token a provider is asked for.
const ALTERNATIVES: u64 = 5;
/// With a field outside this list, the prompt or the choice of tokens may be other than a replay's.
const REPLAYED: [&str; 24] = [
    "cache_salt",
    "chat_template_kwargs",
    "logprobs",
    "max_completion_tokens",
    "max_tokens",
    "messages",
    "metadata",
    "min_p",
    "model",
    "prompt",
    "prompt_cache_key",
    "return_token_ids",
    "return_tokens_as_token_ids",
    "safety_identifier",
    "seed",
    "service_tier",
    "stop",
    "store",
    "stream",
    "stream_options",
    "temperature",
    "top_k",
    "top_logprobs",
    "top_p",
];

/// What the caller did not ask for.
#[derive(Clone, Copy)]
pub(crate) struct Hidden {
    /// How many alternatives it wants, if it wants logprobs.
    wanted: Option<usize>,
    token_ids: bool,
}

fn is_empty(value: &Value) -> bool {
    [json!(null), json!(false), json!([]), json!({})].contains(value)
}

/// The JSON `body`, asking for all that a replay needs. `None` if it cannot carry that.
pub fn with_logprobs(route: Route, body: &[u8], seed: u32) -> Option<Vec<u8>> {
    Hidden::by(route, body, seed).map(|(_, body)| body)
}

/// Whether a reference engine can be given the same prompt, and would pick tokens by the same rule.
pub fn is_replayable(request: &Value) -> bool {
    let is_idle = |name: &str, value: &Value| match name {
        "n" | "repetition_penalty" | "repeat_penalty" => value.as_f64() == Some(1.0),
        "frequency_penalty" | "presence_penalty" => value.as_f64() == Some(0.0),
        "response_format" => value["type"] == "text",
        name => name == "user" || REPLAYED.contains(&name),
    };
    let is_text = |message: &Value| {
        let parts = message["content"].as_array().into_iter().flatten();
        parts.into_iter().all(|part| part["type"] == "text")
    };
    let has_text = request["messages"].as_array().map_or(request["prompt"].is_string(), |all| {
        // One engine goes on with an assistant's last message, and another begins a new one.
        all.iter().all(is_text) && all.last().is_none_or(|last| last["role"] != "assistant")
    });
    has_text
        && request
            .as_object()
            .into_iter()
            .flatten()
            .all(|(name, value)| is_empty(value) || is_idle(name, value))
}

impl Hidden {
    pub(crate) fn by(route: Route, body: &[u8], seed: u32) -> Option<(Self, Vec<u8>)> {
        // The caller's own fields keep their exact text.
        let mut fields: BTreeMap<String, Box<RawValue>> = serde_json::from_slice(body).ok()?;
        let given = |name: &str| -> Value {
            fields.get(name).and_then(|it| serde_json::from_str(it.get()).ok()).unwrap_or_default()
        };
        // llama.cpp refuses logprobs in a stream with tools, and a gateway streams most answers.
        if route == Route::Embedding || !is_empty(&given("tools")) || !is_empty(&given("functions"))
        {
            return None;
        }
        let is_chat = route == Route::Chat;
        let count = given(if is_chat { "top_logprobs" } else { "logprobs" }).as_u64();
        let wanted =
            if is_chat { (given("logprobs") == true).then(|| count.unwrap_or(0)) } else { count };
        let hidden = Self {
            wanted: wanted.map(|count| count as usize),
            token_ids: given("return_token_ids") != true,
        };

        let count = json!(wanted.unwrap_or(0).max(ALTERNATIVES));
        let mut set = match is_chat {
            true => vec![("logprobs", json!(true)), ("top_logprobs", count)],
            false => vec![("logprobs", count)],
        };
        // vLLM's names. The second would change what a caller sees of its own logprobs.
        set.push(("return_token_ids", json!(true)));
        set.extend(wanted.is_none().then_some(("return_tokens_as_token_ids", json!(true))));
        // Each engine has defaults of its own, and a replay must know the rule.
        let unless_given = [
            ("seed", json!(seed >> 1)),
            ("temperature", json!(0.8)),
            ("top_k", json!(20)),
            ("top_p", json!(0.95)),
            ("min_p", json!(0.05)),
            ("repetition_penalty", json!(1)),
            ("repeat_penalty", json!(1)),
        ];
        set.extend(unless_given.into_iter().filter(|(name, _)| given(name).is_null()));
        for (name, value) in set {
            fields.insert(name.into(), to_raw_value(&value).ok()?);
        }
        Some((hidden, serde_json::to_vec(&fields).ok()?))
    }

    /// A response or a chunk, as the caller's own request would have had it.
    pub(crate) fn strip(&self, json: &str) -> String {
        let Ok(mut reply @ Value::Object(_)) = serde_json::from_str(json) else {
            return json.into();
        };
        let remove_ids = |object: &mut Value| {
            if let (true, Some(fields)) = (self.token_ids, object.as_object_mut()) {
                fields.retain(|name, _| name != "token_ids" && name != "prompt_token_ids");
            }
        };
        remove_ids(&mut reply);
        for choice in reply.get_mut("choices").and_then(Value::as_array_mut).into_iter().flatten() {
            remove_ids(choice);
            match (choice.get_mut("logprobs"), self.wanted) {
                (Some(logprobs), None) => *logprobs = Value::Null,
                (Some(logprobs), Some(count)) if count < ALTERNATIVES as usize => {
                    shorten(logprobs, count)
                }
                _ => {}
            }
        }
        reply.to_string()
    }
}

/// Leaves the `count` likeliest alternatives to each token, in a chat's form or a completion's.
fn shorten(logprobs: &mut Value, count: usize) {
    for entry in logprobs.get_mut("content").and_then(Value::as_array_mut).into_iter().flatten() {
        entry
            .get_mut("top_logprobs")
            .and_then(Value::as_array_mut)
            .into_iter()
            .for_each(|top| top.truncate(count));
    }
    let tops = logprobs.get_mut("top_logprobs").and_then(Value::as_array_mut).into_iter().flatten();
    for top in tops.filter_map(Value::as_object_mut) {
        let mut all: Vec<_> = std::mem::take(top).into_iter().collect();
        let odds = |(_, odds): &(String, Value)| odds.as_f64().unwrap_or(f64::MIN);
        all.sort_by(|one, other| odds(other).total_cmp(&odds(one)));
        top.extend(all.into_iter().take(count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(route: Route, request: Value) -> Option<(Hidden, Value)> {
        let (hidden, body) = Hidden::by(route, request.to_string().as_bytes(), 14)?;
        Some((hidden, serde_json::from_slice(&body).unwrap()))
    }

    #[test]
    fn a_callers_own_settings_stand_and_the_rest_is_made_explicit() {
        let (_, sent) =
            asked(Route::Chat, json!({"messages": [], "temperature": 0, "top_p": null})).unwrap();
        let read = ["temperature", "top_p", "seed", "top_logprobs"].map(|name| &sent[name]);
        assert_eq!((json!(read), is_replayable(&sent)), (json!([0, 0.95, 7, 5]), true));
        assert_eq!(
            asked(Route::Completion, json!({"prompt": "a", "logprobs": 9})).unwrap().1["logprobs"],
            9
        );
        assert!(
            asked(Route::Chat, json!({"tools": [{}]})).is_none()
                && asked(Route::Embedding, json!({})).is_none()
        );
    }

    #[test]
    fn what_steers_tokens_or_the_prompt_in_another_way_is_not_replayed() {
        let picture = json!([{"role": "user", "content": [{"type": "image_url"}]}]);
        for (name, value, replayable) in [
            ("presence_penalty", json!(0), true),
            ("logit_bias", json!({}), true),
            ("presence_penalty", json!(0.5), false),
            ("response_format", json!({"type": "json_object"}), false),
            ("n", json!(2), false),
            ("a_field_of_next_year", json!(1), false),
            ("messages", picture, false),
        ] {
            let mut request = json!({"messages": []});
            request[name] = value;
            assert_eq!(is_replayable(&request), replayable, "{request}");
        }
    }

    #[test]
    fn a_caller_sees_as_many_logprobs_as_it_asked_for() {
        let reply = |logprobs: Value| json!({"choices": [{"text": "a", "logprobs": logprobs}]});
        let seen = |route, request, logprobs| {
            let mut sent = reply(logprobs);
            (sent["prompt_token_ids"], sent["choices"][0]["token_ids"]) = (json!([1]), json!([2]));
            serde_json::from_str::<Value>(
                &asked(route, request).unwrap().0.strip(&sent.to_string()),
            )
            .unwrap()
        };
        let chat = |count: usize| json!({"content": [{"token": "a", "top_logprobs": vec![json!({}); count]}]});
        assert_eq!(seen(Route::Chat, json!({}), chat(5)), reply(Value::Null));
        assert_eq!(seen(Route::Chat, json!({"logprobs": true}), chat(5)), reply(chat(0)));
        assert_eq!(
            seen(Route::Chat, json!({"logprobs": true, "top_logprobs": 7}), chat(7)),
            reply(chat(7))
        );
        let (all, best) =
            (json!({"top_logprobs": [{"a": -3, "b": -1}]}), json!({"top_logprobs": [{"b": -1}]}));
        assert_eq!(seen(Route::Completion, json!({"logprobs": 1}), all), reply(best));
    }
}
