//! Exchanges recorded from vLLM 0.32 and llama.cpp, played through the gateway and cut at random bytes.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    body::Body,
    http::StatusCode,
    routing::{get, post},
};
use infertab_broker::{Broker, Error, Reply};
use infertab_protocol::{Amount, Answer, FaultCode, Receipt, Route};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::Value;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Expect {
    /// Input and output tokens.
    Billed(u64, u64),
    /// The recording has no counts: output is counted by chunk, and input is estimated near the real 37.
    Counted(u64),
    Free(u16, FaultCode),
}
use Expect::*;

const BOTH: [(&str, Expect); 5] = [
    ("chat", Billed(37, 24)),
    ("chat_stream", Counted(24)),
    ("completions", Billed(4, 8)),
    ("error_context_too_long", Free(400, FaultCode::EngineError)),
    ("error_context_too_long_stream", Free(400, FaultCode::EngineError)),
];

fn fixture(engine: &str, name: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/tests/fixtures/engines/{engine}/{name}")).unwrap()
}

async fn player(engine: &'static str, playing: Arc<Mutex<(&'static str, u64)>>) -> String {
    let play = async move || {
        let (name, seed) = *playing.lock().unwrap();
        let head = fixture(engine, &format!("{name}.head")).to_lowercase();
        let status: StatusCode = head.split(' ').nth(1).unwrap().parse().unwrap();
        let kind =
            head.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap().to_owned();
        let (mut body, mut random) =
            (fixture(engine, &format!("{name}.body")).into_bytes(), StdRng::seed_from_u64(seed));
        let pieces = async_stream::stream! {
            while !body.is_empty() {
                let size = random.random_range(1..=1 << (3 * seed)).min(body.len());
                yield Ok::<_, Infallible>(body.drain(..size).collect::<Vec<u8>>());
                tokio::task::yield_now().await;
            }
        };
        (status, [("content-type", kind)], Body::from_stream(pieces))
    };
    let router = Router::new()
        .route("/v1/models", get(async move || fixture(engine, "models.body")))
        .fallback(post(play));
    format!("{}/v1", serve(router).await)
}

async fn buy(
    world: &World,
    user: &Broker,
    route: Route,
    body: &str,
) -> Result<(Receipt, String), Error> {
    let mut answer = Answer::default();
    let mut absorb =
        |json: &[u8]| answer.absorb(&serde_json::from_slice::<Value>(json).unwrap()["choices"]);
    let receipt =
        match user.inference().send(world.provider, "chat", route, body.as_bytes()).await? {
            Reply::Whole { body, receipt } => {
                absorb(&body);
                *receipt
            }
            Reply::Stream(mut events, settlement) => {
                while let Some(data) = events.next().await? {
                    absorb(data.as_bytes());
                }
                settlement.receipt().await.unwrap()
            }
        };
    Ok((receipt, answer.text()))
}

async fn replay(engine: &'static str, own: &[(&'static str, Expect)]) {
    let (mut world, playing) = (World::idle("1").await, Arc::default());
    world.toml = world.toml.replace(&world.engine.url, &player(engine, Arc::clone(&playing)).await);
    world.reconfigure("\"test\"", "\"smollm2\"").await;
    let (user, mut fees) = (world.customer(1).await, Amount::ZERO);
    let files = std::fs::read_dir(format!("{ROOT}/tests/fixtures/engines/{engine}")).unwrap();
    assert_eq!(files.count() / 3, BOTH.len() + own.len(), "every recording is played");

    for (name, expected) in BOTH.iter().chain(own) {
        let request = fixture(engine, &format!("{name}.request.http"));
        // The broker would not sign for a body that is no JSON, so that answer meets a good one.
        let body = if *name == "error_bad_json" {
            "{}"
        } else {
            request.split_once("\r\n\r\n").unwrap().1
        };
        let route = if name.starts_with("completions") { Route::Completion } else { Route::Chat };
        for seed in 0..if matches!(expected, Free(..)) { 1 } else { 4 } {
            *playing.lock().unwrap() = (*name, seed);
            let outcome = match buy(&world, &user, route, body).await {
                Err(Error::Refused(fault)) => Free(fault.status, fault.code),
                Err(error) => panic!("{engine}/{name}: {error}"),
                Ok((Receipt { usage, fee, .. }, text)) => {
                    assert!(!text.is_empty() && !text.contains('\u{fffd}'), "{text}");
                    assert_eq!(fee, micro((usage.input_tokens + 4 * usage.output_tokens).into()));
                    assert_eq!(
                        usage.cached_tokens, 0,
                        "llama.cpp's count may be of another's prompt"
                    );
                    fees += fee;
                    match expected {
                        Counted(_) if (25..=40).contains(&usage.input_tokens) => {
                            Counted(usage.output_tokens)
                        }
                        _ => Billed(usage.input_tokens, usage.output_tokens),
                    }
                }
            };
            assert_eq!(outcome, *expected, "{engine}/{name}, seed {seed}");
        }
    }
    assert_eq!(world.claim().await, fees);
}

#[tokio::test]
async fn vllm_is_billed_as_it_counts() {
    let own = [
        ("chat_length", Billed(37, 3)),
        ("chat_n2", Billed(37, 28)),
        ("chat_n2_stream_continuous_usage", Billed(37, 28)),
        ("chat_stream_continuous_usage", Billed(37, 24)),
        ("chat_stream_token_ids", Counted(24)),
        ("chat_stream_usage", Billed(37, 24)),
        ("completions_stream_usage", Billed(4, 8)),
        ("error_bad_json", Free(400, FaultCode::EngineError)),
        ("error_max_tokens_too_large", Free(400, FaultCode::EngineError)),
        ("error_unknown_model", Free(404, FaultCode::ModelNotFound)),
    ];
    replay("vllm", &own).await;
}

#[tokio::test]
async fn llama_cpp_is_billed_for_every_choice_or_not_asked() {
    let own = [
        ("chat_length", Billed(37, 3)),
        ("chat_n2", Free(400, FaultCode::InvalidRequest)),
        ("chat_n2_stream_continuous_usage", Billed(37, 48)),
        ("chat_stream_continuous_usage", Billed(37, 24)),
        ("chat_stream_usage", Billed(37, 24)),
        ("completions_stream_usage", Billed(4, 8)),
        ("error_bad_json", Free(400, FaultCode::EngineError)),
        ("error_max_tokens_too_large", Billed(37, 2011)),
        ("error_unknown_model", Free(404, FaultCode::ModelNotFound)),
    ];
    replay("llamacpp", &own).await;
}
