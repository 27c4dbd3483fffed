//! A chat's messages, in the order that models' templates insist on: one system message first, no
//! two turns of one speaker in a row, and each tool's result straight after its call.

use serde::de::IgnoredAny;
use serde_json::{Value, json};

const BETWEEN: &str = "\n\n";

pub(crate) enum Part {
    Text(String),
    Picture { url: String, detail: Option<String> },
}

#[derive(Default)]
struct Said {
    text: String,
    reasoning: String,
    calls: Vec<Value>,
}

enum Turn {
    User(Vec<Part>),
    Assistant(Said),
    Tool { call: String, text: String },
}

#[derive(Default)]
pub(crate) struct Conversation {
    system: String,
    turns: Vec<Turn>,
}

fn append(text: &mut String, more: &str) {
    if !text.is_empty() && !more.is_empty() {
        text.push_str(BETWEEN);
    }
    text.push_str(more);
}

fn is_picture(part: &Part) -> bool {
    matches!(part, Part::Picture { .. })
}

fn text_of(parts: &[Part]) -> String {
    let mut all = String::new();
    for part in parts {
        if let Part::Text(text) = part {
            append(&mut all, text);
        }
    }
    all
}

/// A call's arguments as a JSON object. Engines parse those in the history, so one broken call
/// would otherwise fail every later request of its conversation.
pub(super) fn as_object(arguments: &str) -> String {
    match arguments.trim() {
        "" => "{}".into(),
        text if text.starts_with('{') && serde_json::from_str::<IgnoredAny>(text).is_ok() => {
            text.into()
        }
        text => json!({"invalid_json": text}).to_string(),
    }
}

impl Conversation {
    /// Instructions that come later stay in their place, as the user's words. Moving them to the
    /// start would change their meaning and void the engine's cache.
    pub(crate) fn system(&mut self, parts: Vec<Part>) {
        match self.turns.is_empty() && !parts.iter().any(is_picture) {
            true => append(&mut self.system, &text_of(&parts)),
            false => self.user(parts),
        }
    }

    pub(crate) fn user(&mut self, parts: Vec<Part>) {
        match self.turns.last_mut() {
            Some(Turn::User(earlier)) => earlier.extend(parts),
            _ if parts.is_empty() => {}
            _ => self.turns.push(Turn::User(parts)),
        }
    }

    fn say(&mut self, add: impl FnOnce(&mut Said)) {
        if self.begun().is_none() {
            self.turns.push(Turn::Assistant(Said::default()));
        }
        if let Some(Turn::Assistant(said)) = self.turns.last_mut() {
            add(said);
        }
    }

    /// Only the user's turn can hold a picture.
    pub(crate) fn assistant(&mut self, parts: Vec<Part>) {
        self.say(|said| append(&mut said.text, &text_of(&parts)));
        self.show("The assistant showed this:".into(), parts);
    }

    pub(crate) fn reasoning(&mut self, text: &str) {
        self.say(|said| append(&mut said.reasoning, text));
    }

    pub(crate) fn call(&mut self, id: &str, name: &str, arguments: &str) {
        let function = json!({"name": name, "arguments": as_object(arguments)});
        self.say(|said| {
            said.calls.push(json!({"id": id, "type": "function", "function": function}))
        });
    }

    pub(crate) fn result(&mut self, call: String, parts: Vec<Part>) {
        let mut text = text_of(&parts);
        if parts.iter().any(is_picture) {
            append(&mut text, "The picture follows in the user's message.");
        }
        let caption = format!("From the tool call {call}:");
        let after_user = matches!(self.turns.last(), Some(Turn::User(_)));
        self.turns.insert(self.turns.len() - usize::from(after_user), Turn::Tool { call, text });
        self.show(caption, parts);
    }

    fn show(&mut self, caption: String, mut parts: Vec<Part>) {
        parts.retain(is_picture);
        if !parts.is_empty() {
            parts.insert(0, Part::Text(caption));
            self.user(parts);
        }
    }

    /// Returns how many there were.
    pub(crate) fn remove_pictures(&mut self) -> u64 {
        let remove = |turn: &mut Turn| match turn {
            Turn::User(parts) => parts.extract_if(.., |part| is_picture(part)).count() as u64,
            _ => 0,
        };
        self.turns.iter_mut().map(remove).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.turns.is_empty() && self.system.is_empty()
    }

    /// The text of the last turn, if that is the assistant's.
    pub(crate) fn begun(&self) -> Option<&str> {
        let Some(Turn::Assistant(said)) = self.turns.last() else { return None };
        Some(&said.text)
    }

    pub(super) fn messages(&self) -> Vec<Value> {
        let system =
            (!self.system.is_empty()).then(|| json!({"role": "system", "content": self.system}));
        system.into_iter().chain(self.turns.iter().map(Turn::message)).collect()
    }
}

impl Part {
    fn json(&self) -> Value {
        match self {
            Self::Text(text) => json!({"type": "text", "text": text}),
            Self::Picture { url, detail: None } => {
                json!({"type": "image_url", "image_url": {"url": url}})
            }
            Self::Picture { url, detail } => {
                json!({"type": "image_url", "image_url": {"url": url, "detail": detail}})
            }
        }
    }
}

impl Turn {
    /// Content is a string wherever it can be, since some templates take neither a list nor null.
    fn message(&self) -> Value {
        match self {
            Self::User(parts) if parts.iter().any(is_picture) => {
                json!({"role": "user", "content": Vec::from_iter(parts.iter().map(Part::json))})
            }
            Self::User(parts) => json!({"role": "user", "content": text_of(parts)}),
            Self::Tool { call, text } => {
                json!({"role": "tool", "tool_call_id": call, "content": text})
            }
            Self::Assistant(Said { text, reasoning, calls }) => {
                let mut message = json!({"role": "assistant", "content": text});
                if !reasoning.is_empty() {
                    // vLLM reads the first, and llama.cpp the second.
                    message["reasoning"] = json!(reasoning);
                    message["reasoning_content"] = json!(reasoning);
                }
                if !calls.is_empty() {
                    message["tool_calls"] = json!(calls);
                }
                message
            }
        }
    }
}
