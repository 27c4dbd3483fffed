//! A chat completion, whole or in chunks, as the row of blocks that both APIs send.
//!
//! Reasoning and text flow as they come. The text's end and all tool calls wait until the answer is
//! verified, because an agent runs a call as soon as its block closes.

use std::mem::take;

use infertab_protocol::{Usage, text::one_line};
use serde_json::Value;

use super::conversation::as_object;
use crate::refusal::Refusal;

/// Each piece of a call is looked up among them, and a provider pays nothing to invent more.
const MOST_CALLS: usize = 1024;

#[derive(Default)]
pub(crate) struct Call {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) arguments: String,
    index: u64,
}

pub(crate) enum Block {
    Reasoning(String),
    Text(String),
    Refusal(String),
    Call(Call),
}

/// What happened to the block at an index.
pub(crate) enum Step {
    Open(usize),
    Grow(usize, String),
    Close(usize),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Ending {
    #[default]
    Stop,
    Length,
    Filtered,
}

#[derive(Default)]
pub(crate) struct Answer {
    pub(crate) blocks: Vec<Block>,
    pub(crate) ending: Ending,
    /// The stop string that ended it, if the engine says.
    pub(crate) stop: Option<String>,
    pub(crate) usage: Option<Usage>,
    pub(crate) reasoning_tokens: u64,
    /// Why it was cut for lack of money.
    pub(crate) cut: Option<Value>,
    /// Text so far that is only white space, as models write between reasoning and a call.
    blank: String,
    /// The start that the app wrote. Text that may be its echo also waits in `blank`.
    begun: String,
    late_reasoning: String,
    refusal: String,
    calls: Vec<Call>,
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

impl Call {
    pub(crate) fn arguments_object(&self) -> String {
        as_object(&self.arguments)
    }
}

impl Block {
    pub(crate) fn text(&self) -> &str {
        match self {
            Self::Reasoning(text) | Self::Text(text) | Self::Refusal(text) => text,
            Self::Call(call) => &call.arguments,
        }
    }
}

impl Answer {
    /// The rest of an answer that the app has begun. llama.cpp repeats that start, and vLLM does not.
    pub(crate) fn continuing(begun: &str) -> Self {
        Self { begun: begun.into(), ..Self::default() }
    }

    /// Takes a chunk or a whole response.
    pub(crate) fn absorb(&mut self, json: &str) -> Result<Vec<Step>, Refusal> {
        let bad =
            |what: String| Refusal::new(502, "bad_answer", format!("the provider's answer {what}"));
        let json: Value =
            serde_json::from_str(json).map_err(|error| bad(format!("is no JSON: {error}")))?;
        if !json["error"].is_null() {
            return Err(bad(format!("is an error: {}", one_line(text(&json["error"]["message"])))));
        }
        self.count(&json["usage"]);
        self.cut =
            json.get("infertab_cut").filter(|cut| !cut.is_null()).cloned().or(self.cut.take());
        let choice = &json["choices"][0];
        match text(&choice["finish_reason"]) {
            "length" => self.ending = Ending::Length,
            "content_filter" => self.ending = Ending::Filtered,
            "abort" | "error" => return Err(bad("was broken off by its engine".into())),
            _ => {}
        }
        self.stop = choice["stop_reason"].as_str().map(String::from).or(self.stop.take());
        let said =
            choice.get("message").filter(|said| said.is_object()).unwrap_or(&choice["delta"]);
        let mut steps = Vec::new();
        let reasonings = [text(&said["reasoning"]), text(&said["reasoning_content"])];
        if let Some(more) = reasonings.into_iter().find(|more| !more.is_empty()) {
            self.reason(more, &mut steps);
        }
        self.write(text(&said["content"]), &mut steps);
        for part in said["content"].as_array().into_iter().flatten() {
            self.write(text(&part["text"]), &mut steps);
        }
        self.refusal += text(&said["refusal"]);
        for (place, piece) in (0..).zip(said["tool_calls"].as_array().into_iter().flatten()) {
            self.call(piece["index"].as_u64().unwrap_or(place), piece);
            if self.calls.len() > MOST_CALLS {
                return Err(bad(format!("has more than {MOST_CALLS} tool calls")));
            }
        }
        Ok(steps)
    }

    fn count(&mut self, usage: &Value) {
        let Some(input_tokens) = usage["prompt_tokens"].as_u64() else { return };
        let count = |value: &Value| value.as_u64().unwrap_or(0);
        let cached_tokens =
            count(&usage["prompt_tokens_details"]["cached_tokens"]).min(input_tokens);
        let output_tokens = count(&usage["completion_tokens"]);
        self.usage = Some(Usage { input_tokens, cached_tokens, output_tokens });
        self.reasoning_tokens = count(&usage["completion_tokens_details"]["reasoning_tokens"]);
    }

    fn open(&mut self, block: Block, steps: &mut Vec<Step>) {
        let index = self.blocks.len();
        steps.extend(index.checked_sub(1).map(Step::Close));
        steps.extend([Step::Open(index), Step::Grow(index, block.text().into())]);
        self.blocks.push(block);
    }

    fn reason(&mut self, more: &str, steps: &mut Vec<Step>) {
        match self.blocks.last_mut() {
            None => self.open(Block::Reasoning(more.into()), steps),
            Some(Block::Reasoning(text)) => {
                *text += more;
                steps.push(Step::Grow(0, more.into()));
            }
            Some(_) => self.late_reasoning += more,
        }
    }

    fn write(&mut self, more: &str, steps: &mut Vec<Step>) {
        if !self.begun.is_empty() {
            self.blank += more;
            if self.blank.len() >= self.begun.len() || !self.begun.starts_with(&self.blank) {
                let (text, begun) = (take(&mut self.blank), take(&mut self.begun));
                self.write(text.strip_prefix(&begun).unwrap_or(&text), steps);
            }
            return;
        }
        match self.blocks.last_mut() {
            _ if more.is_empty() => {}
            Some(Block::Text(text)) => {
                *text += more;
                steps.push(Step::Grow(self.blocks.len() - 1, more.into()));
            }
            _ if more.trim().is_empty() => self.blank += more,
            _ => {
                let text = take(&mut self.blank) + more;
                self.open(Block::Text(text), steps);
            }
        }
    }

    /// Some engines give every call the index 0, and some repeat the name in every piece.
    fn call(&mut self, index: u64, piece: &Value) {
        let (id, name) = (text(&piece["id"]), text(&piece["function"]["name"]));
        let known = self.calls.iter().rposition(|call| call.index == index);
        let known =
            known.filter(|&place| id.is_empty() || name.is_empty() || self.calls[place].id == id);
        let place = known.unwrap_or_else(|| {
            self.calls.push(Call { id: id.into(), index, ..Call::default() });
            self.calls.len() - 1
        });
        let call = &mut self.calls[place];
        if call.name != name {
            call.name += name;
        }
        match &piece["function"]["arguments"] {
            object @ Value::Object(_) => call.arguments += &object.to_string(),
            arguments => call.arguments += text(arguments),
        }
    }

    /// Releases what was held back. `id` makes ids for calls that have none of their own.
    pub(crate) fn finish(&mut self, id: &str, billed: Usage) -> Vec<Step> {
        self.usage.get_or_insert(billed);
        let mut held = Vec::new();
        if self.calls.is_empty() || !self.blank.trim().is_empty() {
            held.push(Block::Text(take(&mut self.blank)));
        }
        held.extend([
            Block::Reasoning(take(&mut self.late_reasoning)),
            Block::Refusal(take(&mut self.refusal)),
        ]);
        held.retain(|block| !block.text().is_empty());
        let mut ids = std::collections::HashSet::new();
        for (place, mut call) in take(&mut self.calls).into_iter().enumerate() {
            if call.id.is_empty() || !ids.insert(call.id.clone()) {
                call.id = format!("call_{id}{place}");
            }
            if call.arguments.trim().is_empty() && self.ending == Ending::Stop {
                call.arguments = "{}".into();
            }
            held.push(Block::Call(call));
        }
        if held.is_empty() && self.blocks.is_empty() {
            held.push(Block::Text(String::new()));
        }
        let mut steps = Vec::new();
        held.into_iter().for_each(|block| self.open(block, &mut steps));
        steps.push(Step::Close(self.blocks.len() - 1));
        steps
    }
}
