//! A stand-in for vLLM with a reasoning parser and a tool parser, whose model is a script.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use infertab_protocol::Amount;
use serde_json::{Value, json};

use super::{
    model::{MODEL, Reply},
    template::{self, BYTES_PER_TOKEN},
};
use crate::support::{micro, serve};

/// A request that the engine took, and how far it got.
#[derive(Clone)]
pub(super) struct Answer {
    pub(super) request: Value,
    pub(super) input_tokens: usize,
    pub(super) output_tokens: usize,
}

#[derive(Clone)]
pub(super) struct Vllm {
    pub(super) url: String,
    model: fn(&Value) -> Reply,
    context: usize,
    answers: Arc<Mutex<Vec<Answer>>>,
    refusals: Arc<Mutex<Vec<String>>>,
}

impl Vllm {
    /// With the context length that the recipes state.
    pub(super) async fn start(model: fn(&Value) -> Reply) -> Self {
        Self::with_context(model, 262_144).await
    }

    pub(super) async fn with_context(model: fn(&Value) -> Reply, context: usize) -> Self {
        let engine = Self {
            url: String::new(),
            model,
            context,
            answers: Arc::default(),
            refusals: Arc::default(),
        };
        let card =
            json!({"id": MODEL, "object": "model", "owned_by": "vllm", "max_model_len": context});
        let router = Router::new()
            .route("/health", get(()))
            .route("/v1/models", get(Json(json!({"object": "list", "data": [card]}))))
            .route("/v1/chat/completions", post(chat).layer(DefaultBodyLimit::disable()));
        Self { url: format!("{}/v1", serve(router.with_state(engine.clone())).await), ..engine }
    }

    pub(super) fn answers(&self) -> Vec<Answer> {
        self.answers.lock().unwrap().clone()
    }

    /// All its answers so far, at the prices of `infertab dev`.
    pub(super) fn worth(&self) -> Amount {
        let fee = |answer: &Answer| (answer.input_tokens + 4 * answer.output_tokens) as u128;
        micro(self.answers.lock().unwrap().iter().map(fee).sum())
    }

    pub(super) fn refusals(&self) -> Vec<String> {
        self.refusals.lock().unwrap().clone()
    }

    pub(super) fn forget(&self) {
        self.answers.lock().unwrap().clear();
        self.refusals.lock().unwrap().clear();
    }

    /// Notes how far an answer has got, and gives that as `usage`.
    fn count(&self, number: usize, output_tokens: usize) -> Value {
        let answer = &mut self.answers.lock().unwrap()[number];
        answer.output_tokens = output_tokens;
        let total = answer.input_tokens + output_tokens;
        json!({"prompt_tokens": answer.input_tokens, "completion_tokens": output_tokens, "total_tokens": total})
    }
}

fn tokens(text: &str) -> Vec<String> {
    text.chars().collect::<Vec<_>>().chunks(BYTES_PER_TOKEN).map(String::from_iter).collect()
}

/// One for each token.
fn deltas(reply: &Reply, number: usize) -> Vec<Value> {
    let reasoning = tokens(&reply.reasoning).into_iter().map(|token| json!({"reasoning": token}));
    let text = tokens(&reply.text).into_iter().map(|token| json!({"content": token}));
    let mut deltas: Vec<_> = reasoning.chain(text).collect();
    for (index, (name, arguments)) in reply.calls.iter().enumerate() {
        let id = format!("chatcmpl-tool-{number:012x}{index:04x}");
        deltas.push(json!({"tool_calls": [{"index": index, "id": id, "type": "function", "function": {"name": name}}]}));
        let piece =
            |token| json!({"tool_calls": [{"index": index, "function": {"arguments": token}}]});
        deltas.extend(tokens(&arguments.to_string()).into_iter().map(piece));
    }
    deltas
}

fn message(deltas: &[Value]) -> Value {
    let joined = |pointer: &str, deltas: &[Value]| {
        let text: String =
            deltas.iter().filter_map(|delta| delta.pointer(pointer)?.as_str()).collect();
        (!text.is_empty()).then_some(text)
    };
    let same_call =
        |a: &Value, b: &Value| a["tool_calls"][0]["index"] == b["tool_calls"][0]["index"];
    let calls = deltas.chunk_by(same_call).filter_map(|deltas| {
        let opening = deltas[0].pointer("/tool_calls/0")?;
        let arguments = joined("/tool_calls/0/function/arguments", deltas);
        let function = json!({"name": opening["function"]["name"], "arguments": arguments});
        Some(json!({"id": opening["id"], "type": "function", "function": function}))
    });
    json!({
        "role": "assistant", "reasoning": joined("/reasoning", deltas), "content": joined("/content", deltas),
        "refusal": null, "tool_calls": calls.collect::<Vec<_>>(),
    })
}

async fn chat(State(engine): State<Vllm>, Json(request): Json<Value>) -> Response {
    let (input_tokens, limit) = match template::admit(&request, engine.context) {
        Ok(size) => size,
        Err(message) => {
            let error =
                json!({"error": {"message": message, "type": "BadRequestError", "code": 400}});
            engine.refusals.lock().unwrap().push(message);
            return (StatusCode::BAD_REQUEST, Json(error)).into_response();
        }
    };
    let number = {
        let mut answers = engine.answers.lock().unwrap();
        answers.push(Answer { request: request.clone(), input_tokens, output_tokens: 0 });
        answers.len() - 1
    };
    let reply = (engine.model)(&request);
    let mut deltas = deltas(&reply, number);
    let limit = reply.cut_at.unwrap_or(limit);
    let end = match reply.calls.len() {
        _ if deltas.len() > limit => "length",
        0 => "stop",
        _ => "tool_calls",
    };
    deltas.truncate(limit);
    let envelope = move |object: &str, choices: Value, usage: Option<Value>| {
        let id = format!("chatcmpl-{number:016x}");
        json!({"id": id, "object": object, "created": 1, "model": MODEL, "choices": choices, "usage": usage})
    };
    if request["stream"] != true {
        tokio::time::sleep(reply.prefill).await;
        let choice = json!({"index": 0, "message": message(&deltas), "finish_reason": end});
        let usage = engine.count(number, deltas.len());
        return Json(envelope("chat.completion", json!([choice]), Some(usage))).into_response();
    }

    let [with_usage, continuous] = ["include_usage", "continuous_usage_stats"]
        .map(|option| request["stream_options"][option] == true);
    let event = move |choices, usage| {
        format!("data: {}\n\n", envelope("chat.completion.chunk", choices, usage))
    };
    let events = async_stream::stream! {
        tokio::time::sleep(reply.prefill).await;
        let total = deltas.len();
        for (count, delta) in [json!({"role": "assistant", "content": ""})].into_iter().chain(deltas).enumerate() {
            let choice = json!({"index": 0, "delta": delta, "finish_reason": (count == total).then_some(end)});
            let usage = engine.count(number, count);
            yield Ok::<_, Infallible>(event(json!([choice]), (with_usage && continuous).then_some(usage)));
            if !reply.pace.is_zero() {
                tokio::time::sleep(reply.pace).await;
            }
        }
        if with_usage {
            yield Ok(event(json!([]), Some(engine.count(number, total))));
        }
        yield Ok("data: [DONE]\n\n".into());
    };
    ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
}
