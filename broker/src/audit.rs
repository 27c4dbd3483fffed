//! Recounts a bill with the model's own tokenizer.

use std::collections::BTreeMap;

use infertab_protocol::{Answer, Route, form::without_mark, text};
use serde_json::Value;
use tokenizers::Tokenizer;

use crate::inference::{Prompt, Recount};

/// The end of a turn, and a token that holds half a character.
const PER_CHOICE: u64 = 2;
/// The markup around a tool call, reasoning or a refusal.
const PER_EXTRA: u64 = 32;
const PER_MESSAGE: u64 = 8;
const PER_BARE_PROMPT: u64 = 4;
/// What a chat template may add: a default system message, and as much again to explain tools.
const TEMPLATE: u64 = 256;

/// The tokenizers to recount bills with. A model without one is checked against bytes alone.
#[derive(Clone)]
pub struct Audit {
    tokenizers: BTreeMap<String, Tokenizer>,
    tolerance: u64,
}

/// A file is not a tokenizer.
#[derive(Debug, thiserror::Error)]
#[error(
    "it is not a Hugging Face tokenizer.json ({0}). Take that file from the model's repository"
)]
pub struct TokenizerError(String);

impl Audit {
    /// A model can write a text in other tokens than its tokenizer would choose, so a recount is
    /// close and not exact.
    pub const DEFAULT_TOLERANCE: u8 = 10;

    /// An audit that lets a bill exceed the recount by `tolerance` percent.
    pub fn new(tolerance: u8) -> Self {
        Self { tokenizers: BTreeMap::new(), tolerance: tolerance.into() }
    }

    /// Recounts the bills for `model` with the contents of its `tokenizer.json`.
    pub fn tokenizer(mut self, model: &str, file: &[u8]) -> Result<Self, TokenizerError> {
        let unfit = |cause: &dyn ToString| TokenizerError(text::one_line(&cause.to_string()));
        let json = text::decode(file).map_err(|error| unfit(&error))?;
        // The library panics on some damaged files.
        let mut tokenizer = std::panic::catch_unwind(|| Tokenizer::from_bytes(json))
            .map_err(|_| unfit(&"it is damaged"))?
            .map_err(|error| unfit(&error))?;
        tokenizer.with_padding(None).with_truncation(None).map_err(|error| unfit(&error))?;
        self.tokenizers.insert(model.into(), tokenizer);
        Ok(self)
    }

    fn tolerate(&self, tokens: u64) -> u64 {
        tokens + tokens * self.tolerance / 100
    }
}

fn count(tokenizer: &Tokenizer, text: &str) -> Option<u64> {
    tokenizer.encode_fast(text, false).ok().map(|tokens| tokens.len() as u64)
}

/// The tokens of every string in `value`, and one for each token id. A picture cannot be counted.
fn count_all(tokenizer: &Tokenizer, value: &Value) -> Option<u64> {
    match value {
        Value::String(text) => count(tokenizer, text),
        Value::Array(items) => items.iter().map(|item| count_all(tokenizer, item)).sum(),
        Value::Object(_) if !value["function"].is_null() => count_shown(tokenizer, value),
        Value::Object(_) if value["type"].as_str().is_some_and(|kind| kind != "text") => None,
        Value::Object(fields) => fields.values().map(|item| count_all(tokenizer, item)).sum(),
        Value::Number(_) => Some(1),
        Value::Null | Value::Bool(_) => Some(0),
    }
}

/// Templates write tools and calls out as JSON, some of them indented.
fn count_shown(tokenizer: &Tokenizer, value: &Value) -> Option<u64> {
    Some(count(tokenizer, &format!("{value:#}"))? + PER_EXTRA)
}

impl Recount for Audit {
    fn prompt(&self, model: &str, prompt: Prompt<'_>) -> Option<u64> {
        let tokenizer = self.tokenizers.get(model)?;
        // Of a prompt's text, the broker sees neither the messages nor the tools.
        let (Prompt::Copy(body) | Prompt::Body(body)) = prompt else { return None };
        let route = body.request.route;
        let request: Value = serde_json::from_slice(without_mark(&body.bytes)).ok()?;
        let length = |list: &Value| list.as_array().map_or(1, Vec::len) as u64;
        if route != Route::Chat {
            let prompts = &request[if route == Route::Completion { "prompt" } else { "input" }];
            let tokens = count_all(tokenizer, prompts)? + count_all(tokenizer, &request["suffix"])?;
            return Some(self.tolerate(tokens) + length(prompts) * PER_BARE_PROMPT);
        }
        let mut tokens = count_all(tokenizer, &request["messages"])?;
        let mut allowance = TEMPLATE + length(&request["messages"]) * PER_MESSAGE;
        let shown = ["tools", "functions", "documents", "response_format", "chat_template_kwargs"];
        for value in shown.map(|name| &request[name]).into_iter().filter(|value| !value.is_null()) {
            tokens += count_shown(tokenizer, value)?;
            allowance += TEMPLATE;
        }
        Some(self.tolerate(tokens) + allowance)
    }

    fn hidden(&self, model: &str, prompt: Prompt<'_>) -> u64 {
        match (self.tokenizers.get(model), prompt) {
            (None, _) => 0,
            (Some(_), Prompt::Text(_)) => PER_EXTRA,
            (Some(tokenizer), Prompt::Copy(body) | Prompt::Body(body)) => {
                let request: Value =
                    serde_json::from_slice(without_mark(&body.bytes)).unwrap_or_default();
                count_all(tokenizer, &request["stop"]).unwrap_or_default()
            }
        }
    }

    fn answer(&self, model: &str, answer: &Answer, hidden: u64) -> Option<u64> {
        let tokenizer = self.tokenizers.get(model)?;
        let (mut tokens, mut allowance) = (0, 0);
        for (text, extras) in answer.choices() {
            tokens += count(tokenizer, text)?;
            allowance += PER_CHOICE + hidden;
            for extra in extras.filter(|extra| !extra.is_empty()) {
                tokens += count(tokenizer, extra)?;
                allowance += PER_EXTRA;
            }
        }
        Some(self.tolerate(tokens) + allowance)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::inference::Body;

    /// One token for each word. The file also asks for truncation, as those of embedding models do.
    fn audit() -> Audit {
        let file = json!({
            "truncation": {"max_length": 8, "strategy": "LongestFirst", "stride": 0},
            "pre_tokenizer": {"type": "WhitespaceSplit"},
            "model": {"type": "WordLevel", "vocab": {"?": 0}, "unk_token": "?"},
        });
        Audit::new(10).tokenizer("m", format!("\u{feff}{file}").as_bytes()).unwrap()
    }

    fn prompt(route: Route, request: Value) -> Option<u64> {
        audit()
            .prompt("m", Prompt::Body(&Body::parse(route, request.to_string().as_bytes()).unwrap()))
    }

    #[test]
    fn an_answer_may_be_billed_a_tenth_above_its_recount_and_its_unseen_tokens() {
        let answer = Answer::from_text(&"word ".repeat(100));
        assert_eq!(audit().answer("m", &answer, 0), Some(112));
        assert_eq!(audit().answer("other", &answer, 0), None);
        let stop = br#"{"stop": ["the very end"]}"#;
        assert_eq!(audit().hidden("m", Prompt::Body(&Body::parse(Route::Chat, stop).unwrap())), 3);

        let mut answer = Answer::default();
        let call = json!({"function": {"name": "add ", "arguments": "1 2"}});
        answer
            .absorb(&json!([{"message": {"tool_calls": [call]}}, {"message": {"content": "a b"}}]));
        assert_eq!(audit().answer("m", &answer, 3), Some(5 + 32 + 2 * (2 + 3)));
    }

    #[test]
    fn a_prompt_is_recounted_unless_it_holds_a_picture() {
        let words = "word ".repeat(999);
        let chat = |content| json!({"messages": [{"role": "user", "content": content}]});
        assert_eq!(prompt(Route::Chat, chat(json!(words))), Some(1100 + 256 + 8));
        let picture = json!([{"type": "image_url", "image_url": {"url": "data:,"}}]);
        assert_eq!(prompt(Route::Chat, chat(picture)), None);
        assert_eq!(prompt(Route::Embedding, json!({"input": [words, "one"]})), Some(1100 + 8));
        assert_eq!(prompt(Route::Completion, json!({"prompt": [[5, 6, 7]]})), Some(3 + 4));
    }

    #[test]
    fn another_file_of_the_model_is_named_as_no_tokenizer() {
        for file in [&br#"{"model_type": "llama"}"#[..], b"GGUF\x03\0\0\0", b"", b"{\"model\": {"] {
            let error = Audit::new(10).tokenizer("m", file).err().unwrap().to_string();
            assert!(error.contains("not a Hugging Face tokenizer.json"), "{error}");
        }
    }
}
