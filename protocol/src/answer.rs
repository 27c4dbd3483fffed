use std::collections::BTreeMap;

use alloy_primitives::{B256, Keccak256};
use serde_json::Value;

/// Tokens that leave no text: the end of a turn, a stop string, the markup around a tool call.
const UNSEEN_TOKENS: u64 = 32;

/// What a model generated, gathered from a whole response or from the chunks of a stream.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    choices: BTreeMap<u64, Choice>,
}

#[derive(Clone, Debug, Default)]
struct Choice {
    text: String,
    reasoning: String,
    refusal: String,
    calls: BTreeMap<u64, String>,
}

impl Answer {
    /// An answer of which only the text is known.
    pub fn from_text(text: &str) -> Self {
        Self { choices: [(0, Choice { text: text.into(), ..Choice::default() })].into() }
    }

    /// Adds the `choices` of a response or a chunk. Returns how many of them held anything.
    pub fn absorb(&mut self, choices: &Value) -> u64 {
        let mut filled = 0;
        for (index, choice) in indexed(choices) {
            let gathered = self.choices.entry(index).or_default();
            let message =
                choice.get("message").filter(|m| m.is_object()).unwrap_or(&choice["delta"]);
            let reasoning = message["reasoning"].as_str().or(message["reasoning_content"].as_str());
            let mut grew =
                append(&mut gathered.text, choice["text"].as_str().or(message["content"].as_str()));
            grew |= append(&mut gathered.reasoning, reasoning);
            grew |= append(&mut gathered.refusal, message["refusal"].as_str());
            for (index, call) in indexed(&message["tool_calls"]) {
                let gathered = gathered.calls.entry(index).or_default();
                grew |= append(gathered, call["function"]["name"].as_str());
                grew |= append(gathered, call["function"]["arguments"].as_str());
            }
            filled += u64::from(grew);
        }
        filled
    }

    /// Whether nothing has been generated.
    pub fn is_empty(&self) -> bool {
        self.most_tokens() == UNSEEN_TOKENS
    }

    /// The text of every choice, joined in the order of their indexes.
    pub fn text(&self) -> String {
        self.choices.values().map(|choice| choice.text.as_str()).collect()
    }

    /// All else that was generated. For each choice: reasoning, refusal, and each tool call's name
    /// and arguments.
    pub fn extras(&self) -> String {
        self.choices.values().flat_map(Choice::extras).map(String::as_str).collect()
    }

    /// Each choice's text, and the parts of its extras.
    pub fn choices(&self) -> impl Iterator<Item = (&str, impl Iterator<Item = &str>)> {
        self.choices.values().map(|choice| (&*choice.text, choice.extras().map(String::as_str)))
    }

    /// The most tokens that this answer can plausibly be: a token is at least one byte.
    pub fn most_tokens(&self) -> u64 {
        let of = |choice: &Choice| {
            let bytes = choice.text.len() + choice.extras().map(String::len).sum::<usize>();
            bytes as u64 + UNSEEN_TOKENS * choice.calls.len() as u64
        };
        UNSEEN_TOKENS + self.choices.values().map(of).sum::<u64>()
    }
}

impl Choice {
    fn extras(&self) -> impl Iterator<Item = &String> {
        [&self.reasoning, &self.refusal].into_iter().chain(self.calls.values())
    }
}

fn indexed(list: &Value) -> impl Iterator<Item = (u64, &Value)> {
    let items = list.as_array().into_iter().flatten();
    (0..).zip(items).map(|(position, item)| (item["index"].as_u64().unwrap_or(position), item))
}

fn append(gathered: &mut String, more: Option<&str>) -> bool {
    let more = more.unwrap_or_default();
    gathered.push_str(more);
    !more.is_empty()
}

/// Hashes a response for its receipt: the bytes of a whole body, or for a stream the data of each
/// event before `[DONE]`, each followed by a line feed.
#[derive(Clone, Debug, Default)]
pub struct Transcript(Keccak256);

impl Transcript {
    /// Adds a whole body.
    pub fn body(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// Adds the data of one event.
    pub fn event(&mut self, data: &str) {
        self.0.update(data);
        self.0.update("\n");
    }

    /// The hash of all that was added.
    pub fn hash(&self) -> B256 {
        self.0.clone().finalize()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_stream_and_a_whole_response_give_the_same_answer() {
        let mut whole = Answer::default();
        whole.absorb(&json!([
            {"index": 1, "message": {"content": null, "tool_calls": [{"function": {"name": "f", "arguments": "{}"}}]}},
            {"index": 0, "message": {"content": "Hello", "reasoning": "Hm.", "reasoning_content": "Hm."}},
        ]));
        let mut streamed = Answer::default();
        let filled: u64 = [
            json!([{"index": 0, "delta": {"role": "assistant", "content": ""}}]),
            json!([{"index": 0, "delta": {"reasoning_content": "Hm."}}]),
            json!([{"index": 1, "delta": {"tool_calls": [{"index": 0, "function": {"name": "f", "arguments": "{"}}]}}]),
            json!([{"index": 0, "delta": {"content": "Hel"}}, {"index": 0, "delta": {"content": "lo"}}]),
            json!([{"index": 1, "delta": {"tool_calls": [{"index": 0, "function": {"arguments": "}"}}]}}]),
        ]
        .iter()
        .map(|choices| streamed.absorb(choices))
        .sum();
        assert_eq!(filled, 5);
        for answer in [whole, streamed] {
            assert_eq!((answer.text().as_str(), answer.extras().as_str()), ("Hello", "Hm.f{}"));
            assert_eq!(answer.most_tokens(), 11 + 2 * UNSEEN_TOKENS);
        }
    }
}
