//! A stand-in engine for faults and load. The prompt says how it behaves.

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde_json::{Value, json};

pub(crate) const ANSWER: &str = "The answer is four.";

#[derive(Clone, Default)]
pub(crate) struct Engine {
    pub(crate) url: String,
    pub(crate) bodies: Arc<Mutex<Vec<String>>>,
    pub(crate) adapters: Arc<Mutex<Vec<Value>>>,
    /// As vLLM does when it cannot map an adapter's keys.
    pub(crate) ignores_adapters: Arc<AtomicBool>,
    pub(crate) open_streams: Arc<AtomicUsize>,
    pub(crate) delay_ms: Arc<AtomicUsize>,
}

struct Open(Arc<AtomicUsize>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Engine {
    pub(crate) async fn start() -> Self {
        let engine = Self::default();
        let router = Router::new()
            .route("/v1/chat/completions", post(chat).layer(DefaultBodyLimit::disable()))
            .route("/v1/completions", post(next_token))
            .route("/v1/models", get(models))
            .route("/v1/load_lora_adapter", post(load))
            .route("/v1/unload_lora_adapter", post(unload));
        Self {
            url: format!("{}/v1", super::serve(router.with_state(engine.clone())).await),
            ..engine
        }
    }

    pub(crate) fn calls(&self) -> usize {
        self.bodies.lock().unwrap().len()
    }
}

async fn models(State(engine): State<Engine>) -> Json<Value> {
    let names = [json!("it's $(touch x)"), json!("test")]
        .into_iter()
        .chain(engine.adapters.lock().unwrap().clone());
    Json(json!({"data": names.map(|id| json!({"id": id})).collect::<Vec<_>>()}))
}

async fn load(State(engine): State<Engine>, Json(request): Json<Value>) {
    if std::path::Path::new(request["lora_path"].as_str().unwrap())
        .join("adapter_config.json")
        .exists()
    {
        engine.adapters.lock().unwrap().push(request["lora_name"].clone());
    }
}

async fn next_token(State(engine): State<Engine>, Json(request): Json<Value>) -> Json<Value> {
    let is_adapted = engine.adapters.lock().unwrap().contains(&request["model"])
        && !engine.ignores_adapters.load(Ordering::SeqCst);
    let odds = json!({" It": if is_adapted { -0.8 } else { -1.2 }, " A": -2.0});
    let choice = json!({"index": 0, "text": " It", "logprobs": {"top_logprobs": [odds]}});
    Json(envelope("text_completion", json!([choice])))
}

async fn unload(State(engine): State<Engine>, Json(request): Json<Value>) {
    engine.adapters.lock().unwrap().retain(|name| *name != request["lora_name"]);
}

fn envelope(object: &str, choices: Value) -> Value {
    json!({"id": "always-the-same", "object": object, "created": 1, "model": "test", "choices": choices})
}

async fn chat(State(engine): State<Engine>, body: String) -> Response {
    let request: Value = serde_json::from_str(&body).unwrap();
    engine.bodies.lock().unwrap().push(body);
    let delay = Duration::from_millis(engine.delay_ms.load(Ordering::SeqCst) as u64);
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    let model = &request["model"];
    if model.as_str().unwrap().starts_with("ft:")
        && !engine.adapters.lock().unwrap().contains(model)
    {
        return StatusCode::NOT_FOUND.into_response();
    }
    let prompt = request["messages"].as_array().unwrap().last().unwrap()["content"]
        .as_str()
        .unwrap_or_default()
        .to_owned();
    let error = json!({"error": {"message": "the prompt is too long", "code": 400}});
    let mut usage = json!({"prompt_tokens": 10, "completion_tokens": 4, "total_tokens": 14});
    let mut message = json!({"role": "assistant", "content": ANSWER});
    match prompt.as_str() {
        "crash" => return (StatusCode::INTERNAL_SERVER_ERROR, "out of memory").into_response(),
        "busy" => {
            let error = json!({"error": {"message": "overloaded"}});
            return (StatusCode::SERVICE_UNAVAILABLE, Json(error)).into_response();
        }
        "talk" => return super::talker::talk(request).await,
        "refuse" => return (StatusCode::BAD_REQUEST, Json(error)).into_response(),
        "garbage" => return "<html>".into_response(),
        "slow" => tokio::time::sleep(Duration::from_millis(30)).await,
        "a second" => tokio::time::sleep(Duration::from_secs(1)).await,
        "tool" => {
            let function = json!({"name": "search", "arguments": json!({"query": "word ".repeat(100)}).to_string()});
            message = json!({"role": "assistant", "tool_calls": [{"id": "1", "type": "function", "function": function}]});
            usage["completion_tokens"] = json!(110);
        }
        _ => {}
    }
    if request["stream"] != true {
        let mut response = envelope(
            "chat.completion",
            json!([{"index": 0, "message": message, "finish_reason": "stop"}]),
        );
        response["usage"] = usage;
        return Json(response).into_response();
    }

    engine.open_streams.fetch_add(1, Ordering::SeqCst);
    let open = Open(engine.open_streams);
    let events = async_stream::stream! {
        let _open = open;
        let text = if prompt == "escape" { "\u{1b}[2J\u{9b}wiped" } else { ANSWER };
        if prompt == "die" {
            let role = json!([{"index": 0, "delta": {"role": "assistant"}}]);
            yield Ok(format!("data: {}\n\n", envelope("chat.completion.chunk", role)));
            tokio::time::sleep(Duration::from_millis(8)).await;
            yield Err(io::Error::other("killed before its first word"));
        }
        if let Some(call) = message["tool_calls"].get(0) {
            let (start, end) = call["function"]["arguments"].as_str().unwrap().split_at(9);
            let opening = json!({"index": 0, "id": "1", "type": "function", "function": {"name": "search", "arguments": start}});
            for (call, end) in [(opening, None), (json!({"index": 0, "function": {"arguments": end}}), Some("tool_calls"))] {
                let delta = json!({"role": "assistant", "tool_calls": [call]});
                let chunk = envelope("chat.completion.chunk", json!([{"index": 0, "delta": delta, "finish_reason": end}]));
                yield Ok(format!("data: {chunk}\n\n"));
            }
        }
        for piece in text.split_inclusive(' ').filter(|_| prompt != "tool") {
            let chunk = envelope("chat.completion.chunk", json!([{"index": 0, "delta": {"content": piece}}]));
            yield Ok(format!("data: {chunk}\n\n"));
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        match prompt.as_str() {
            "linger" => tokio::time::sleep(Duration::from_millis(300)).await,
            "stall" => std::future::pending().await,
            "flood" => loop {
                let mut chunk = envelope("chat.completion.chunk", json!([{"index": 0, "delta": {"content": "word ".repeat(4000)}}]));
                chunk["usage"] = usage.clone();
                yield Ok(format!("data: {chunk}\n\n"));
            },
            _ => {}
        }
        if request["stream_options"]["include_usage"] == true {
            let mut chunk = envelope("chat.completion.chunk", json!([]));
            chunk["usage"] = usage;
            yield Ok(format!("data: {chunk}\n\n"));
        }
        yield Ok("data: [DONE]\n\n".to_owned());
    };
    ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
}
