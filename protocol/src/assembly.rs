use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

/// Strings that a chunk states or repeats. Every other string of a message comes in pieces.
const STATED: [&str; 3] = ["role", "id", "type"];
/// How many of the last calls a piece is looked up among.
const MOST_OPEN_CALLS: usize = 128;

/// Puts the chunks of a stream together as the whole response that they stand for.
#[derive(Default)]
pub struct Assembly {
    fields: Map<String, Value>,
    choices: BTreeMap<u64, Choice>,
}

#[derive(Default)]
struct Choice {
    fields: Map<String, Value>,
    /// Each with its index.
    calls: Vec<(u64, Value)>,
}

impl Assembly {
    /// Adds the JSON of the next chunk. What is no object adds nothing.
    pub fn add(&mut self, chunk: &str) {
        let Ok(mut fields) = serde_json::from_str::<Map<_, _>>(chunk) else { return };
        for (index, choice) in indexed(fields.remove("choices")) {
            self.choices.entry(index).or_default().add(choice);
        }
        fields.into_iter().for_each(|(name, value)| state(&mut self.fields, name, value));
    }

    /// The response.
    pub fn finish(mut self) -> Value {
        if let Some(Value::String(kind)) = self.fields.get_mut("object") {
            kind.truncate(kind.trim_end_matches(".chunk").len());
        }
        let choices = self.choices.into_iter().map(|(index, choice)| choice.finish(index));
        self.fields.insert("choices".into(), choices.collect());
        self.fields.into()
    }
}

impl Choice {
    fn add(&mut self, fields: Map<String, Value>) {
        for (name, mut value) in fields {
            match name.as_str() {
                "delta" => {
                    let calls = value.as_object_mut().and_then(|delta| delta.remove("tool_calls"));
                    for (index, call) in indexed(calls) {
                        self.add_call(index, call.into());
                    }
                    join(self.fields.entry("message").or_insert(json!({})), value);
                }
                "text" | "logprobs" | "token_ids" => {
                    join(self.fields.entry(name).or_insert(Value::Null), value)
                }
                _ => state(&mut self.fields, name, value),
            }
        }
    }

    /// Some engines give every call the index 0, and some repeat the name in every piece.
    fn add_call(&mut self, index: u64, mut piece: Value) {
        let says = |value: &Value| value.as_str().is_some_and(|text| !text.is_empty());
        let is_named = says(&piece["id"]) && says(&piece["function"]["name"]);
        let last = self.calls.iter_mut().rev().take(MOST_OPEN_CALLS).find(|(own, _)| *own == index);
        match last.filter(|(_, call)| !is_named || call["id"] == piece["id"]) {
            Some((_, call)) => {
                if let Some(name) = piece.pointer_mut("/function/name") {
                    *name =
                        if *name == call["function"]["name"] { Value::Null } else { name.take() };
                }
                join(call, piece);
            }
            None => self.calls.push((index, piece)),
        }
    }

    fn finish(mut self, index: u64) -> Value {
        if let Some(Value::Object(message)) = self.fields.get_mut("message") {
            message.insert("role".into(), "assistant".into());
            let content = message.entry("content").or_insert(Value::Null);
            // Apps take a null content to mean that tools are called.
            if content.is_null() || *content == "" {
                *content = if self.calls.is_empty() { "".into() } else { Value::Null };
            }
            if !self.calls.is_empty() {
                message.insert(
                    "tool_calls".into(),
                    self.calls.into_iter().map(|(_, call)| call).collect(),
                );
            }
        }
        self.fields.insert("index".into(), index.into());
        self.fields.entry("finish_reason").or_insert("stop".into());
        self.fields.into()
    }
}

/// The objects of a list, each without its `index`.
fn indexed(list: Option<Value>) -> impl Iterator<Item = (u64, Map<String, Value>)> {
    let items = if let Some(Value::Array(items)) = list { items } else { Vec::new() };
    (0..).zip(items).filter_map(|(position, item)| {
        let Value::Object(mut fields) = item else { return None };
        let index = fields.remove("index").and_then(|index| index.as_u64());
        Some((index.unwrap_or(position), fields))
    })
}

/// The last value that says anything stands.
fn state(fields: &mut Map<String, Value>, name: String, value: Value) {
    let known = fields.entry(name).or_insert(Value::Null);
    if !value.is_null() && (value != "" || known.is_null()) {
        *known = value;
    }
}

fn join(whole: &mut Value, piece: Value) {
    match (whole, piece) {
        (_, Value::Null) => {}
        (Value::String(whole), Value::String(piece)) => whole.push_str(&piece),
        (Value::Array(whole), Value::Array(piece)) => whole.extend(piece),
        (Value::Object(whole), Value::Object(piece)) => {
            for (name, value) in piece {
                match STATED.contains(&name.as_str()) {
                    true => state(whole, name, value),
                    false => join(whole.entry(name).or_insert(Value::Null), value),
                }
            }
        }
        (whole, piece) => *whole = piece,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assemble(chunks: &[Value]) -> Value {
        let mut assembly = Assembly::default();
        chunks.iter().for_each(|chunk| assembly.add(&chunk.to_string()));
        assembly.finish()
    }

    #[test]
    fn interleaved_choices_reasoning_and_calls_become_whole_messages() {
        let chunk = |index: u64, delta: Value, end: Option<&str>| {
            let choice = json!({"index": index, "delta": delta, "finish_reason": end});
            json!({"id": "a", "object": "chat.completion.chunk", "choices": [choice], "usage": null})
        };
        let call = |index: u64, id: Option<&str>, name: Option<&str>, arguments: &str| {
            let function = json!({"name": name, "arguments": arguments});
            json!({"tool_calls": [{"index": index, "id": id, "type": "function", "function": function}]})
        };
        let whole = assemble(&[
            chunk(1, json!({"role": "assistant", "content": ""}), None),
            chunk(0, json!({"role": "assistant", "content": null, "reasoning": "H"}), None),
            chunk(1, call(0, Some("x"), Some("read"), "{\"a\""), None),
            chunk(0, json!({"role": "assistant", "reasoning": "m.", "content": "Hel"}), None),
            chunk(1, call(1, Some("y"), Some("list"), "{}"), None),
            chunk(1, call(0, Some(""), None, ":1}"), Some("tool_calls")),
            chunk(0, json!({"content": "lo"}), Some("stop")),
            json!({"id": "a", "choices": [], "usage": {"completion_tokens": 9}}),
        ]);
        let calls = json!([
            {"id": "x", "type": "function", "function": {"name": "read", "arguments": "{\"a\":1}"}},
            {"id": "y", "type": "function", "function": {"name": "list", "arguments": "{}"}},
        ]);
        let choices = json!([
            {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": "Hello", "reasoning": "Hm."}},
            {"index": 1, "finish_reason": "tool_calls", "message": {"role": "assistant", "content": null, "tool_calls": calls}},
        ]);
        let usage = json!({"completion_tokens": 9});
        assert_eq!(
            whole,
            json!({"id": "a", "object": "chat.completion", "choices": choices, "usage": usage})
        );
    }

    #[test]
    fn calls_that_share_an_index_or_repeat_their_name_stay_as_they_were_meant() {
        let piece = |id: &str, name: &str, arguments: &str| {
            let call =
                json!({"index": 0, "id": id, "function": {"name": name, "arguments": arguments}});
            json!({"choices": [{"delta": {"tool_calls": [call]}}]})
        };
        let whole =
            assemble(&[piece("x", "read", "{"), piece("x", "read", "}"), piece("y", "list", "{}")]);
        let call = |id, name| json!({"id": id, "function": {"name": name, "arguments": "{}"}});
        assert_eq!(
            whole["choices"][0]["message"]["tool_calls"],
            json!([call("x", "read"), call("y", "list")])
        );
    }

    #[test]
    fn a_text_completion_keeps_its_logprobs() {
        let chunk = |text: &str| {
            let choice =
                json!({"text": text, "logprobs": {"tokens": [text]}, "finish_reason": "length"});
            json!({"object": "text_completion", "choices": [choice]})
        };
        let choice = json!({"index": 0, "text": "ab", "logprobs": {"tokens": ["a", "b"]}, "finish_reason": "length"});
        assert_eq!(
            assemble(&[chunk("a"), chunk("b")]),
            json!({"object": "text_completion", "choices": [choice]})
        );
    }
}
