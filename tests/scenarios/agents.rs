//! Work of an agent's size and pace, through the proxy at its defaults.

use std::time::{Duration, Instant};

use axum::{Json, http::StatusCode, response::IntoResponse};
use futures::future::join_all;
use infertab_protocol::BILLING_HEADER;
use serde_json::{Value, json};

use crate::support::*;

async fn customer(world: &World) -> Cli {
    let cli = Cli::of(world).await;
    cli.json(&["ledger", "add", "50"]).await;
    cli
}

fn turn(text_bytes: usize, pictures: usize, more: Value) -> Value {
    let picture = json!({"type": "image_url", "image_url": {"url": format!("data:image/png;base64,{}", "A".repeat(20_000))}});
    let mut content = vec![picture; pictures];
    content.push(json!({"type": "text", "text": "The build passed. ".repeat(text_bytes / 18)}));
    let tool = |number| json!({"type": "function", "function": {"name": format!("tool_{number}"), "description": "Does a thing. ".repeat(40)}});
    let mut request = speech(more);
    request["messages"] = json!([{"role": "user", "content": content}]);
    request["tools"] = (0..48).map(tool).collect();
    request
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_large_turns_at_once_run_past_a_real_coins_defaults() {
    let world = World::talker("0", "").await;
    let cli = customer(&world).await;
    let proxy = Proxy::start(&cli, &[]).await;
    for stream in [true, false, true] {
        let request =
            turn(400_000, 36, json!({"max_tokens": 32_000, "want": 1500, "stream": stream}));
        for response in join_all((0..8).map(|_| Response::of(proxy.request(&request)))).await {
            response.seller();
            assert_eq!(response.text.matches(TOKEN).count(), 1500);
        }
    }
    let spent =
        async || cli.json(&["usage"]).await["totals"]["eip155:31337"] == json!(world.claim().await);
    eventually("all is paid", spent).await;
    assert!(world.claim().await > coins("2.5"));
}

#[tokio::test]
async fn a_refusal_names_the_largest_part_and_the_flag_that_lifts_it() {
    let world = World::talker("0", "").await;
    let cli = customer(&world).await;
    let limits = [("--request-limit", "0.1"), ("--daily-limit", "0.1"), ("--budget", "0.1")];
    for (flag, amount) in limits {
        let proxy = Proxy::start(&cli, &[flag, amount]).await;
        for (request, part) in [
            (turn(120_000, 0, json!({})), "its prompt"),
            (turn(100, 7, json!({})), "its 7 pictures"),
            (speech(json!({"max_tokens": 32_000, "prompt_logprobs": 1})), "32000 output tokens"),
        ] {
            let refused = Response::of(proxy.request(&request)).await;
            refused.refuses(402, "over_budget", part);
            refused.refuses(402, "over_budget", flag);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_lives_while_something_happens_and_each_time_limit_is_a_setting() {
    let world = World::talker("0", "[limits]\nkeep_alive_seconds = 1").await;
    let cli = customer(&world).await;
    let proxy = Proxy::start(&cli, &["--chunk-timeout", "3", "--output-timeout", "7"]).await;
    let hasty = Proxy::start(&cli, &["--timeout", "4"]).await;
    Response::of(proxy.request(&speech(json!({})))).await.seller();
    let ask = async |proxy: &Proxy, more| Response::of(proxy.request(&speech(more))).await;
    let (silent, quiet, small, steady, steady_whole, stalled, cut) = tokio::join!(
        ask(&proxy, json!({"wait_ms": 5000, "stream": true})),
        ask(&proxy, json!({"wait_ms": 5000})),
        ask(&proxy, json!({"wait_ms": 5000, "max_tokens": 20})),
        ask(&proxy, json!({"gap_ms": 1500, "stream": true})),
        ask(&proxy, json!({"gap_ms": 1500})),
        ask(&proxy, json!({"stall_at": 2, "stream": true})),
        ask(&hasty, json!({"gap_ms": 1500, "stream": true})),
    );
    for response in [silent, quiet, small, steady, steady_whole] {
        assert_eq!(response.text.matches(TOKEN).count(), 7, "{}", response.text);
        assert!(response.error().is_null());
    }
    stalled.refuses(200, "stream_interrupted", "7 seconds, --output-timeout");
    cut.refuses(200, "stream_interrupted", "4 seconds, --timeout");
}

#[tokio::test]
async fn a_gateway_keeps_a_quiet_stream_alive_for_any_client() {
    let world = World::talker("1", "[limits]\nkeep_alive_seconds = 1").await;
    let header = world.header(&world.customer(1).await).await;
    let request = world.http.post(world.url("chat/completions")).header(BILLING_HEADER, header);
    let (began, request) =
        (Instant::now(), request.json(&speech(json!({"wait_ms": 30_000, "stream": true}))));
    let first = request.send().await.unwrap().chunk().await.unwrap().unwrap();
    assert!(first.starts_with(b":") && began.elapsed() < Duration::from_secs(20));
}

#[tokio::test]
async fn a_request_that_an_engine_fails_on_is_not_repeated_and_keeps_its_meaning() {
    let world = World::new().await;
    let proxy = Proxy::start(&customer(&world).await, &[]).await;
    let failed = proxy.ask("crash").await;
    failed.refuses(502, "engine_error", "nothing was charged");
    assert_eq!(
        (world.engine.calls(), &failed.headers["x-should-retry"]),
        (1, &"false".parse().unwrap())
    );
}

#[tokio::test]
async fn a_refused_request_does_not_reach_the_same_engine_through_another_market() {
    let bazaar = Bazaar::new(Setup::default()).await;
    let cli = customer(&bazaar.world).await;
    let cli = bazaar.cli.environment.iter().fold(cli, |cli, (name, value)| cli.with(name, value));
    let proxy = Proxy::start(&cli, &[]).await;
    proxy.ask("refuse").await.refuses(400, "invalid_request", "too long");
    assert_eq!(bazaar.world.engine.calls(), 1);
}

#[tokio::test]
async fn a_prompt_that_is_too_long_goes_only_to_a_larger_context() {
    let engine = async |context: u64| {
        let model = json!({"id": "test", "max_model_len": context});
        let error = json!({"error": {"message": format!("maximum context length is {context}")}});
        Scripted::start(model, move |_, _| {
            (StatusCode::BAD_REQUEST, Json(error.clone())).into_response()
        })
        .await
    };
    let engines = [engine(4096).await, engine(4096).await, engine(8192).await];
    let world = World::on_engines(&[&engines[0].url], "").await;
    let mut rivals = Vec::new();
    for (times, engine) in (2..).zip(&engines[1..]) {
        world.anvil.funded(100 + times).await;
        let price = micro(4 * u128::from(times));
        let service = format!("model = 'test'\ninput_price = '{price}'\noutput_price = '{price}'");
        let engine = Engine { url: engine.url.clone(), ..Engine::default() };
        rivals.push(Rival::start(&world.chain, 100 + times, engine, &service).await);
    }
    let proxy = Proxy::start(&customer(&world).await, &[]).await;
    proxy.ask("hi").await.refuses(400, "context_length_exceeded", "4096");
    assert_eq!(engines.map(|engine| engine.take_requests().len()), [1, 0, 1]);
}

#[tokio::test]
async fn a_conversation_stays_with_its_provider_while_that_one_is_well() {
    let world = World::new().await;
    let (rival, cheapest) = (world.rival(2).await, world.provider.to_string());
    let proxy = Proxy::start(&customer(&world).await, &[]).await;
    let seller = async |opening: &str, turns: usize, key: Option<&str>| {
        let mut messages = vec![json!({"role": "user", "content": opening})];
        for _ in 1..turns {
            messages
                .extend(["assistant", "user"].map(|role| json!({"role": role, "content": "hi"})));
        }
        let request = json!({"model": "test", "messages": messages, "prompt_cache_key": key});
        Response::of(proxy.request(&request)).await.seller().to_owned()
    };
    world.front.refuse(Some("/v1/"));
    assert_eq!(seller("Fix the build.", 1, None).await, rival.address);
    assert_eq!(seller("Add a test.", 1, Some("session")).await, rival.address);
    world.front.refuse(None);
    eventually("the cheapest is back", async || seller("hi", 1, None).await == cheapest).await;

    assert_eq!(seller("Fix the build.", 2, None).await, rival.address);
    assert_eq!(seller("A summary of it all.", 1, Some("session")).await, rival.address);
    assert_eq!(seller("Something else.", 2, None).await, cheapest);
    rival.front.refuse(Some("/v1/"));
    assert_eq!(seller("Fix the build.", 3, None).await, cheapest);
}

#[tokio::test]
async fn headers_and_verify_take_a_whole_request_with_pictures_and_tools() {
    let world = World::talker("1", "").await;
    let (cli, provider) = (customer(&world).await, world.provider.to_string());
    cli.json(&["ledger", "transfer", &provider, "1"]).await;
    let request = turn(100, 3, json!({"max_tokens": 600, "want": 500}));
    // As Windows saves it, and not in the bytes that are sent.
    let saved: Vec<_> =
        format!("\u{feff}{request:#}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(world.folder.path().join("request.json"), saved).unwrap();
    let verify = async |made_from: &[&str], told: &[&str]| {
        let headers = cli.json(&[&["headers", &provider, "chat"], made_from].concat()).await;
        let response = world.post(headers[BILLING_HEADER].as_str().unwrap(), &request).await;
        let arguments = ["verify", &provider, "chat", "-", &response.id(), "--response"];
        cli.feed(&[&arguments, told].concat(), &response.text).await
    };
    let file = ["--request", "request.json"];
    assert_eq!(verify(&file, &[]).await.status, 0);
    assert_eq!(verify(&["The build passed."], &file).await.status, 0);
    let unknown = verify(&["The build passed."], &[]).await;
    assert!(unknown.status == 1 && unknown.out.contains("--request"), "{unknown:?}");
    cli.feed(&["headers", &provider, "chat", "--request", "-"], "{}")
        .await
        .fails_with("`messages`");
}
