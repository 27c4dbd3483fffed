//! An answer as a message, or as its events.

use infertab_protocol::Usage;
use serde_json::{Value, json};

use crate::{
    refusal::Refusal,
    relay::Reply,
    translate::{Answer, Block, ChatRequest, Ending, Step, event, new_id},
};

/// Apps send back only thinking that has a signature. Nothing checks it.
const SIGNATURE: &str = "unsigned";

pub(super) struct MessageReply {
    id: String,
    model: String,
    stream: bool,
    answer: Answer,
}

/// A block as it ends, or as it begins.
fn content(block: &Block, filled: bool) -> Value {
    let (text, signature) = if filled { (block.text(), SIGNATURE) } else { ("", "") };
    match block {
        Block::Reasoning(_) => {
            json!({"type": "thinking", "thinking": text, "signature": signature})
        }
        Block::Text(_) | Block::Refusal(_) => json!({"type": "text", "text": text}),
        Block::Call(call) => {
            json!({"type": "tool_use", "id": call.id, "name": call.name, "input": {}})
        }
    }
}

/// The text of an object that has more fields, with `raw` JSON as one of them. A call's arguments
/// must not be parsed, which would round their numbers.
fn with_raw(mut object: Value, name: &str, raw: &str) -> String {
    object.as_object_mut().and_then(|fields| fields.remove(name));
    object.to_string().replacen('{', &format!("{{\"{name}\":{raw},"), 1)
}

fn whole_content(block: &Block) -> String {
    match block {
        Block::Call(call) => with_raw(content(block, true), "input", &call.arguments_object()),
        _ => content(block, true).to_string(),
    }
}

/// Here `input_tokens` leaves out the cached ones.
fn usage(usage: Usage) -> Value {
    json!({
        "input_tokens": usage.input_tokens.saturating_sub(usage.cached_tokens),
        "cache_read_input_tokens": usage.cached_tokens,
        "cache_creation_input_tokens": 0,
        "output_tokens": usage.output_tokens,
    })
}

impl MessageReply {
    pub(super) fn new(chat: &ChatRequest) -> Result<Self, Refusal> {
        Ok(Self {
            id: new_id()?,
            model: chat.model.clone(),
            stream: chat.stream,
            answer: Answer::continuing(chat.conversation.begun().unwrap_or_default()),
        })
    }

    fn message(&self) -> Value {
        json!({
            "id": format!("msg_{}", self.id), "type": "message", "role": "assistant", "model": self.model,
            "content": [], "stop_reason": null, "stop_sequence": null,
            "usage": usage(self.answer.usage.unwrap_or_default()),
        })
    }

    /// Writes why the answer ended into a message, or into the delta that closes one.
    fn with_ending(&self, mut json: Value) -> Value {
        let Answer { blocks, ending, stop, .. } = &self.answer;
        let reason = match (ending, blocks.last()) {
            (Ending::Length, _) => "max_tokens",
            (Ending::Filtered, _) | (_, Some(Block::Refusal(_))) => "refusal",
            (_, Some(Block::Call(_))) => "tool_use",
            _ if stop.is_some() => "stop_sequence",
            _ => "end_turn",
        };
        json["stop_reason"] = json!(reason);
        json["stop_sequence"] = json!(stop.as_ref().filter(|_| reason == "stop_sequence"));
        json
    }

    fn events(&self, steps: Vec<Step>) -> String {
        steps.into_iter().filter(|_| self.stream).map(|step| self.event(step)).collect()
    }

    fn event(&self, step: Step) -> String {
        let blocks = &self.answer.blocks;
        let delta = |index: usize, kind: &str, field: &str, text: &str| {
            event(
                "content_block_delta",
                json!({"index": index, "delta": {"type": kind, field: text}}),
            )
        };
        match step {
            Step::Open(index) => {
                let block = content(&blocks[index], false);
                event("content_block_start", json!({"index": index, "content_block": block}))
            }
            Step::Grow(index, more) => match &blocks[index] {
                Block::Reasoning(_) => delta(index, "thinking_delta", "thinking", &more),
                Block::Text(_) | Block::Refusal(_) => delta(index, "text_delta", "text", &more),
                Block::Call(call) => {
                    delta(index, "input_json_delta", "partial_json", &call.arguments_object())
                }
            },
            Step::Close(index) => {
                let signed = matches!(blocks[index], Block::Reasoning(_));
                let signature =
                    signed.then(|| delta(index, "signature_delta", "signature", SIGNATURE));
                signature.unwrap_or_default()
                    + &event("content_block_stop", json!({"index": index}))
            }
        }
    }
}

impl Reply for MessageReply {
    fn is_stream(&self) -> bool {
        self.stream
    }

    fn open(&mut self) -> String {
        event("message_start", json!({"message": self.message()}))
    }

    fn chunk(&mut self, json: String) -> Result<String, Refusal> {
        self.answer.absorb(&json).map(|steps| self.events(steps))
    }

    fn keep_alive(&mut self) -> String {
        event("ping", json!({}))
    }

    fn lacks_usage(&self) -> bool {
        self.answer.usage.is_none()
    }

    fn close(&mut self, billed: Usage) -> String {
        let steps = self.answer.finish(&self.id, billed);
        let mut last = match self.stream {
            true => {
                json!({"delta": self.with_ending(json!({})), "usage": usage(self.answer.usage.unwrap_or(billed))})
            }
            false => self.with_ending(self.message()),
        };
        if let Some(cut) = self.answer.cut.take() {
            last["infertab_cut"] = cut;
        }
        match self.stream {
            true => {
                self.events(steps)
                    + &event("message_delta", last)
                    + &event("message_stop", json!({}))
            }
            false => {
                let blocks = Vec::from_iter(self.answer.blocks.iter().map(whole_content));
                with_raw(last, "content", &format!("[{}]", blocks.join(",")))
            }
        }
    }

    fn fail(&mut self, refusal: &Refusal) -> String {
        let body = refusal.anthropic_body();
        if self.stream { event("error", body) } else { body.to_string() }
    }
}
