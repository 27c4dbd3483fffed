//! An answer as a response, or as its events.

use std::sync::Arc;

use async_openai::types::responses::OutputStatus::{self, Completed, InProgress, Incomplete};
use infertab_protocol::Usage;
use serde_json::{Value, json};

use super::{
    events::Events,
    history::{History, response_id},
    output::usage,
    request::Asked,
};
use crate::{
    refusal::{CONTEXT_OVERFLOW, Refusal},
    relay::Reply,
    state::Shared,
    store::Stored,
    translate::{Answer, ChatRequest, Ending, Step, now, raw},
};

pub(super) struct ResponseReply {
    asked: Asked,
    stream: bool,
    shared: Arc<Shared>,
    key: Option<String>,
    answer: Answer,
    events: Events,
}

impl ResponseReply {
    pub(super) fn new(
        asked: Asked,
        chat: &ChatRequest,
        shared: Arc<Shared>,
        key: Option<String>,
    ) -> Self {
        let answer = Answer::continuing(chat.conversation.begun().unwrap_or_default());
        Self { asked, stream: chat.stream, shared, key, answer, events: Events::default() }
    }

    /// The item at `index` with all its text. `last` is the status of the answer's last item.
    fn item(&self, index: usize, last: OutputStatus) -> Value {
        let (blocks, block) = (&self.answer.blocks, &self.answer.blocks[index]);
        let status = if index + 1 == blocks.len() { last } else { Completed };
        self.asked.output.item(index, block, Some(block.text()), status)
    }

    fn response(&self, status: &str, last: OutputStatus) -> Value {
        let mut response = self.asked.response.clone();
        response["status"] = json!(status);
        response["output"] =
            (0..self.answer.blocks.len()).map(|index| self.item(index, last)).collect();
        response
    }

    /// The event that carries the response, or for a whole answer the response alone.
    fn send(&mut self, stage: &str, response: Value) -> String {
        match self.stream {
            true => self.events.next(&format!("response.{stage}"), json!({"response": response})),
            false => response.to_string(),
        }
    }

    fn send_steps(&mut self, steps: Vec<Step>, last: OutputStatus) -> String {
        let mut text = String::new();
        for step in steps.into_iter().filter(|_| self.stream) {
            let (output, blocks) = (&self.asked.output, &self.answer.blocks);
            let so_far = |index: usize, text| output.item(index, &blocks[index], text, InProgress);
            text += &match &step {
                &Step::Open(index) => {
                    self.events.open(index, &so_far(index, None), &so_far(index, Some("")))
                }
                Step::Grow(index, more) => self.events.grow(*index, &so_far(*index, Some(more))),
                &Step::Close(index) => self.events.close(index, &self.item(index, last)),
            };
        }
        text
    }

    /// Stores the response if it is to be, and otherwise makes it say so.
    fn store(&mut self, response: &mut Value) {
        let Some(History { previous, input, .. }) = self.asked.history.take() else { return };
        let output = response["output"].as_array().into_iter().flatten().map(raw).collect();
        let stored = Stored { previous, input, output, response: response.to_string() };
        if !self.shared.store.put(self.key.as_deref(), &response_id(&self.asked.output.id), stored)
        {
            tracing::warn!("a response is not stored, since it is larger than --store-mib");
            response["store"] = json!(false);
        }
    }
}

impl Reply for ResponseReply {
    fn is_stream(&self) -> bool {
        self.stream
    }

    fn open(&mut self) -> String {
        self.send("created", self.response("in_progress", InProgress)) + &self.keep_alive()
    }

    fn chunk(&mut self, json: String) -> Result<String, Refusal> {
        self.answer.absorb(&json).map(|steps| self.send_steps(steps, InProgress))
    }

    /// Codex counts events but not comments. OpenAI's SDK replaces what it has gathered with this
    /// event's response, so that holds the output so far.
    fn keep_alive(&mut self) -> String {
        self.send("in_progress", self.response("in_progress", InProgress))
    }

    fn lacks_usage(&self) -> bool {
        self.answer.usage.is_none()
    }

    fn close(&mut self, billed: Usage) -> String {
        let steps = self.answer.finish(&self.asked.output.id, billed);
        let (status, last, reason) = match self.answer.ending {
            Ending::Stop => ("completed", Completed, None),
            Ending::Length => ("incomplete", Incomplete, Some("max_output_tokens")),
            Ending::Filtered => ("incomplete", Incomplete, Some("content_filter")),
        };
        let mut response = self.response(status, last);
        match reason {
            Some(reason) => response["incomplete_details"] = json!({"reason": reason}),
            None => response["completed_at"] = json!(now()),
        }
        response["usage"] =
            json!(usage(self.answer.usage.unwrap_or(billed), self.answer.reasoning_tokens));
        if let Some(cut) = self.answer.cut.take() {
            response["infertab_cut"] = cut;
        }
        self.store(&mut response);
        self.send_steps(steps, last) + &self.send(status, response)
    }

    /// OpenAI's SDKs raise the first event. Codex reads only the second, and tries again unless it
    /// knows the code.
    fn fail(&mut self, refusal: &Refusal) -> String {
        let Refusal { status, code, message, param } = refusal;
        let error = refusal.body()["error"].take();
        let mut response = self.asked.response.clone();
        (response["status"], response["output"]) = (json!("failed"), json!([]));
        (response["error"], response["store"]) = (error.clone(), json!(false));
        if !self.stream {
            return response.to_string();
        }
        let hopeless = matches!(status, 400 | 413 | 422) || *code == "engine_error";
        if hopeless && *code != CONTEXT_OVERFLOW {
            response["error"]["code"] = json!("invalid_prompt");
        }
        let fields = json!({"code": code, "message": message, "param": param, "error": error});
        self.events.next("error", fields) + &self.send("failed", response)
    }
}
