//! A long-winded engine that counts as vLLM does. Fields of the request say how it behaves: `want`
//! tokens in all, the first `think` of them reasoning, `wait_ms` before the first and `gap_ms` after
//! each, and `stall_at` or `die_at` a token. With `never_streams` it answers whole.

use std::{io, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::DefaultBodyLimit,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{World, serve};

const CONTEXT: u64 = 131_072;
pub(crate) const TOKEN: &str = "word ";

/// The answer to one request.
pub(super) async fn talk(request: Value) -> Response {
    let number = |name: &str| request[name].as_u64();
    let (want, limit) = (number("want").unwrap_or(7), number("max_tokens").unwrap_or(CONTEXT));
    let (count, think) = (want.min(limit), number("think").unwrap_or(0));
    let text = request["messages"].to_string();
    let prompt = (text.len() / 4).min(100_000) + text.matches("\"url\"").count() * 500;
    let usage = move |made: u64| json!({"prompt_tokens": prompt, "completion_tokens": made});
    let end = if count < want { "length" } else { "stop" };
    let (stall_at, die_at) = (number("stall_at"), number("die_at"));
    let gap = Duration::from_millis(number("gap_ms").unwrap_or(0));
    sleep(Duration::from_millis(number("wait_ms").unwrap_or(0))).await;
    let envelope = |object: &str, choices: Value, usage: Value| json!({"id": "a", "object": object, "created": 1, "model": "test", "choices": choices, "usage": usage});
    if request["stream"] != true || request["never_streams"] == true {
        let message = json!({"role": "assistant", "content": TOKEN.repeat(count as usize)});
        let choices = json!([{"index": 0, "message": message, "finish_reason": end}]);
        return Json(envelope("chat.completion", choices, usage(count))).into_response();
    }
    let events = async_stream::stream! {
        for made in 1..=count {
            let delta = json!({if made <= think { "reasoning" } else { "content" }: TOKEN});
            let choices = json!([{"index": 0, "delta": delta, "finish_reason": (made == count).then_some(end)}]);
            yield Ok(format!("data: {}\n\n", envelope("chat.completion.chunk", choices, usage(made))));
            if stall_at == Some(made) {
                std::future::pending::<()>().await;
            }
            if die_at == Some(made) {
                sleep(Duration::from_millis(20)).await;
                yield Err(io::Error::other("killed"));
            }
            if !gap.is_zero() {
                sleep(gap).await;
            }
        }
        yield Ok(format!("data: {}\n\ndata: [DONE]\n\n", envelope("chat.completion.chunk", json!([]), usage(count))));
    };
    ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
}

/// A request to it, with `more` fields.
pub(crate) fn speech(more: Value) -> Value {
    let mut request = json!({"model": "test", "messages": [{"role": "user", "content": "Go on."}]});
    request.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    request
}

impl World {
    /// With this engine, and the provider not yet started.
    pub(crate) async fn idle_talker(credit: &str) -> Self {
        let listed =
            json!({"data": [{"id": "test", "owned_by": "vllm", "max_model_len": CONTEXT}]});
        let chat =
            post(async |Json(request)| talk(request).await).layer(DefaultBodyLimit::disable());
        let router = Router::new().route("/v1/chat/completions", chat);
        let url = serve(router.route("/v1/models", get(Json(listed)))).await;
        let mut world = Self::idle(credit).await;
        world.toml = world.toml.replace(&world.engine.url, &format!("{url}/v1"));
        world
    }

    /// With this engine, and `more` at the end of the provider's file.
    pub(crate) async fn talker(credit: &str, more: &str) -> Self {
        let mut world = Self::idle_talker(credit).await;
        world.toml += more;
        world.restart().await;
        world
    }
}
