//! A model's context: how the gateway learns it, and how answers run up to it.

use axum::{Json, http::StatusCode, response::IntoResponse};
use infertab_protocol::BILLING_HEADER;
use infertab_provider::Config;
use serde_json::{Value, json};

use crate::support::*;

const CONTEXT: u64 = 200;

async fn listed(base: &str) -> Value {
    let list: Value = reqwest::get(format!("{base}/models")).await.unwrap().json().await.unwrap();
    list["data"][0].clone()
}

/// How each engine refuses a prompt and a limit, if it does.
type Refusal = fn(u64, u64) -> Option<String>;

fn vllm_0_32(prompt: u64, limit: u64) -> Option<String> {
    let alone = format!(
        "max_tokens={limit} cannot be greater than max_model_len={CONTEXT}. Please request fewer output tokens."
    );
    let long = format!(
        "This model's maximum context length is {CONTEXT} tokens. However, your prompt contains at least {} input tokens, which exceeds this limit even without any output tokens.",
        CONTEXT + 1
    );
    (limit > CONTEXT).then_some(alone).or((prompt > CONTEXT).then_some(long))
}

fn vllm_that_stops_counting(prompt: u64, limit: u64) -> Option<String> {
    let counted = (CONTEXT + 1).saturating_sub(limit);
    (prompt + limit > CONTEXT).then(|| format!("This model's maximum context length is {CONTEXT} tokens. However, you requested {limit} output tokens and your prompt contains at least {counted} input tokens, for a total of at least {} tokens.", CONTEXT + 1))
}

fn vllm_that_counts(prompt: u64, limit: u64) -> Option<String> {
    (prompt + limit > CONTEXT).then(|| format!("'max_tokens' or 'max_completion_tokens' is too large: {limit}. This model's maximum context length is {CONTEXT} tokens and your request has {prompt} input tokens ({limit} > {CONTEXT} - {prompt})."))
}

fn sglang(prompt: u64, limit: u64) -> Option<String> {
    let long = format!(
        "The input ({prompt} tokens) is longer than the model's context length ({CONTEXT} tokens)."
    );
    let sum = format!(
        "Requested token count exceeds the model's maximum context length of {CONTEXT} tokens. You requested a total of {} tokens: {prompt} tokens from the input messages and {limit} tokens for the completion.",
        prompt + limit
    );
    (prompt >= CONTEXT).then_some(long).or((prompt + limit > CONTEXT).then_some(sum))
}

/// A byte is a token, and the model never stops by itself.
async fn endless(model: Value, refusal: Refusal) -> Scripted {
    Scripted::start(model, move |path, body| {
        let text = body["prompt"].as_str().or(body["messages"][0]["content"].as_str());
        let prompt = text.unwrap().len() as u64;
        if path == "/tokenize" {
            return Json(json!({"count": prompt})).into_response();
        }
        let limit = body["max_tokens"].as_u64().or((path == "/v1/completions").then_some(16));
        if let Some(message) = refusal(prompt, limit.unwrap_or(0)) {
            let error = json!({"error": {"message": message, "code": 400}});
            return (StatusCode::BAD_REQUEST, Json(error)).into_response();
        }
        let made = limit.unwrap_or(CONTEXT).min(CONTEXT - prompt);
        let choice = json!({"text": "a".repeat(made as usize), "finish_reason": "length"});
        let usage = json!({"prompt_tokens": prompt, "completion_tokens": made});
        Json(json!({"choices": [choice], "usage": usage})).into_response()
    })
    .await
}

async fn ask(world: &World, route: &str, prompt: usize, limit: Option<u64>) -> Response {
    let text = "a".repeat(prompt);
    let mut body = match route {
        "completions" => json!({"prompt": text}),
        _ => json!({"messages": [{"role": "user", "content": text}]}),
    };
    body["max_tokens"] = json!(limit);
    let header = world.handmade(world.chain.domain(), |_, _| {}).encode();
    Response::of(world.http.post(world.url(route)).header(BILLING_HEADER, header).json(&body)).await
}

async fn shop(engines: &[&str]) -> World {
    let world = World::on_engines(engines, "").await;
    world.header(&world.customer(1).await).await;
    world
}

#[tokio::test]
async fn a_limit_that_does_not_fit_runs_to_the_context_and_a_prompt_that_does_not_is_sent_once() {
    let engines: [(&str, Refusal); 5] = [
        ("vllm", vllm_0_32),
        ("vllm", vllm_that_stops_counting),
        ("vllm", vllm_that_counts),
        ("sglang", sglang),
        ("a proxy", vllm_that_counts),
    ];
    for (owner, refusal) in engines {
        let model = json!({"id": "test", "owned_by": owner, "max_model_len": CONTEXT});
        let engine = endless(model, refusal).await;
        let world = shop(&[&engine.url]).await;
        for route in ["chat/completions", "completions"] {
            // The service's default limit is 32.
            for (prompt, limit, made) in
                [(50, Some(3200), 150), (50, Some(170), 150), (50, Some(20), 20), (190, None, 10)]
            {
                let answer = ask(&world, route, prompt, limit).await;
                let tokens = &answer.json()["usage"]["completion_tokens"];
                assert_eq!(*tokens, made, "{owner} {route} {limit:?}: {}", answer.text);
            }
            for limit in [20, 3200] {
                engine.take_requests();
                let fault = ask(&world, route, 300, Some(limit)).await.fault();
                assert!(fault.status == 400 && fault.is_context_overflow(), "{fault}");
                assert_eq!(engine.take_requests().len(), 1, "{owner} {route} {limit}");
            }
        }
    }
}

#[tokio::test]
async fn a_prompt_too_long_for_one_server_goes_to_the_one_with_the_largest_context() {
    let model = |length: u64| json!({"id": "test", "max_model_len": length});
    let small = endless(model(40), |_, _| Some("maximum context length is 40".into())).await;
    let large = endless(model(CONTEXT), vllm_0_32).await;
    let world = shop(&[&small.url, &large.url]).await;
    assert_eq!(listed(world.url("").trim_end_matches('/')).await["context_length"], CONTEXT);
    assert_eq!(ask(&world, "completions", 100, Some(5)).await.status, 200);
    assert_eq!((small.take_requests().len(), large.take_requests().len()), (1, 1));
}

#[tokio::test]
async fn the_card_follows_the_engine_and_the_file_fills_its_gaps() {
    let engine = endless(json!({"id": "another name", "max_model_len": 2048}), sglang).await;
    let world = World::on_engines(&[&engine.url], "context_length = 999\nvision = true").await;
    let card = async || listed(world.url("").trim_end_matches('/')).await;
    let first = card().await;
    assert_eq!(
        ["id", "context_length", "max_model_len", "vision", "tools"].map(|name| &first[name]),
        [&json!("test"), &json!(2048), &json!(2048), &json!(true), &Value::Null]
    );
    for (stated, shown) in [(json!(4096), 4096), (Value::Null, 999)] {
        engine.model.lock().unwrap()["max_model_len"] = stated;
        eventually("the card changes", async || card().await["context_length"] == shown).await;
    }
}

#[tokio::test]
async fn init_takes_its_default_limit_from_the_engine_and_the_price() {
    for (context, price, limit) in [
        (json!(2048), "0.000004", 512),
        (json!(131_072), "0", 4096),
        (json!(131_072), "0.00002", 1250),
        (json!(131_072), "0.01", 512),
        (Value::Null, "0.000004", 1024),
    ] {
        let engine = endless(json!({"id": "m", "max_model_len": context}), sglang).await;
        let folder = tempfile::tempdir().unwrap();
        let init = ["provider", "init", "--engine-url", &engine.url, "--output-price", price];
        let written = Cli::in_folder(folder.path()).json(&init).await;
        let path = folder.path().join(written["config"].as_str().unwrap());
        let service = Config::load(&path).unwrap().services.remove(0);
        assert_eq!((&*service.model, service.default_max_tokens.get()), ("m", limit));
    }
}

#[tokio::test]
async fn a_real_llama_cpp_states_its_card_and_its_hopeless_requests_are_400s() {
    let dev = Dev::start(&[]).await;
    let card = listed(&dev.cli.environment["INFERTAB_ENDPOINT"]).await;
    assert_eq!(
        ["context_length", "tools", "vision"].map(|name| &card[name]),
        [&json!(8192), &json!(false), &json!(false)]
    );

    let world = shop(&[&dev.engine_url()]).await;
    let user = world.device(1).await;
    let said = |content: Value| json!([{"role": "user", "content": content}]);
    let picture = json!([{"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}}]);
    for (route, body, overflows) in [
        ("chat/completions", json!({"messages": said(picture)}), false),
        ("chat/completions", json!({"messages": [{"content": "no role"}]}), false),
        ("chat/completions", json!({"messages": said(json!("hi")), "tools": [{}]}), false),
        ("embeddings", json!({"input": "a ".repeat(600)}), false),
        ("completions", json!({"prompt": "a ".repeat(9000), "stream": true}), true),
    ] {
        let request = world.http.post(world.url(route)).json(&body);
        let request = request.header(BILLING_HEADER, world.header(&user).await);
        let fault = Response::of(request).await.fault();
        assert_eq!((fault.status, fault.is_context_overflow()), (400, overflows), "{fault}");
    }
    // llama.cpp itself refuses the first two, and reads the last as endless.
    let body = json!({"messages": said(json!("Tell a story")), "stream": 1, "max_tokens": "3", "n_predict": -1});
    let stream = world.post(&world.header(&user).await, body).await.text;
    assert!(stream.contains(r#""finish_reason":"length""#) && stream.ends_with("[DONE]\n\n"));
    assert_eq!(stream.matches(r#""content":""#).count(), 3, "{stream}");
}
