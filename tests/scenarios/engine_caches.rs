//! Customers learn nothing of each other's prompts from an engine's cache, and keep their discounts.

use std::sync::{Arc, Mutex};

use axum::{Json, http::StatusCode, response::IntoResponse};
use infertab_broker::{Broker, Route};
use infertab_protocol::BILLING_HEADER;
use serde_json::{Value, json};

use crate::{flow::hear, support::*};

const DISCOUNT: &str = "cached_input_price = \"0.0000001\"";

/// A byte of content is a token, and every prompt stays cached. As vLLM does, it says what was
/// cached only at a stream's end. With `stall` it never gets there, and with `hang` it says nothing.
async fn caching(owner: &'static str) -> Scripted {
    let cache = Arc::<Mutex<Vec<(Value, String)>>>::default();
    Scripted::start(json!({"id": "test", "owned_by": owner}), move |_, body| {
        let messages = body["messages"].as_array().unwrap().iter();
        let prompt: String = messages.filter_map(|message| message["content"].as_str()).collect();
        let salt = if owner == "vllm" { body["cache_salt"].clone() } else { Value::Null };
        let shared =
            |old: &str| old.bytes().zip(prompt.bytes()).take_while(|(a, b)| a == b).count();
        let mut cache = cache.lock().unwrap();
        let own = cache.iter().filter(|(own, _)| *own == salt);
        let cached = own.map(|(_, old)| shared(old)).max().unwrap_or(0);
        cache.push((salt, prompt.clone()));

        let mut usage = json!({"prompt_tokens": prompt.len(), "completion_tokens": 1});
        let chunk = json!({"choices": [{"index": 0, "delta": {"content": "a"}}], "usage": usage});
        usage["prompt_tokens_details"] = json!({"cached_tokens": cached});
        let mut last = json!({"choices": [], "usage": usage});
        if owner != "vllm" {
            last["usage"]["prompt_cache_miss_tokens"] = json!(prompt.len() - cached);
            last["metrics"] = json!({"time_to_first_token_ms": prompt.len() - cached});
        }
        match () {
            () if body["hang"] == true => stalled([]),
            () if body["stall"] == true => stalled([chunk]),
            () if body["stream"] == true => finished([chunk, last]),
            () => {
                last["choices"] = json!([{"message": {"content": "a"}}]);
                Json(last).into_response()
            }
        }
    })
    .await
}

fn chat(turns: &[&str], more: Value) -> Value {
    let mut body = speech(more);
    body["messages"] = turns.iter().map(|text| json!({"role": "user", "content": text})).collect();
    body
}

async fn cached(world: &World, user: &Broker, turns: &[&str], more: Value) -> u64 {
    hear(world, user, &chat(turns, more)).await.unwrap().receipt.usage.cached_tokens
}

async fn cached_when_dropped(world: &World, user: &Broker, turns: &[&str]) -> u64 {
    let body = chat(turns, json!({"stream": true, "stall": true}));
    world.drop_after(user, Route::Chat, &body, 1).await.usage.cached_tokens
}

#[tokio::test]
async fn a_wallet_has_one_cache_of_its_own_on_every_device_and_over_a_restart() {
    let engine = caching("vllm").await;
    let mut world = World::on_engines(&[&engine.url], DISCOUNT).await;
    let (owner, stranger) = (world.customer(1).await, world.customer(2).await);
    let secret = ["My door code is 4071."];
    assert_eq!(cached(&world, &owner, &secret, json!({})).await, 0);
    let salt = engine.take_requests()[0]["cache_salt"].clone();
    for more in [json!({}), json!({"cache_salt": salt})] {
        assert_eq!(cached(&world, &stranger, &secret, more).await, 0);
    }
    world.restart().await;
    assert_eq!(cached(&world, &world.device(1).await, &secret, json!({})).await, 21);
    for expected in [0, 21] {
        assert_eq!(cached(&world, &owner, &secret, json!({"cache_salt": "Ann"})).await, expected);
    }
}

#[tokio::test]
async fn a_dropped_stream_keeps_the_discount_for_what_it_repeats_of_the_last_minutes() {
    let engine = caching("vllm").await;
    let world = World::on_engines(&[&engine.url], DISCOUNT).await;
    let (user, stranger) = (world.customer(1).await, world.customer(2).await);
    let history = "a".repeat(3000);
    assert_eq!(cached_when_dropped(&world, &user, &[&history]).await, 0);
    assert_eq!(cached_when_dropped(&world, &user, &[&history, "More."]).await, 3000);
    assert_eq!(cached_when_dropped(&world, &stranger, &[&history]).await, 0);
    // It parts from the earlier prompts in the middle of a message.
    let part = cached_when_dropped(&world, &user, &[&format!("{}b", &history[..2000])]).await;
    assert!((2000 - 256 - 64..=2000).contains(&part), "{part}");

    world.pass(299).await;
    assert_eq!(cached_when_dropped(&world, &user, &[&history, "More.", "Go."]).await, 3005);
    world.pass(600).await;
    let body = chat(&[&history], json!({"stream": true, "stall": true}));
    let denied = world.drop_after(&user, Route::Chat, &body, 1).await;
    assert_eq!(denied.fee, micro(3000 + 4), "no more than the full price");
}

#[tokio::test]
async fn neither_padding_nor_a_request_that_was_free_earns_a_discount() {
    let engine = caching("vllm").await;
    let world = World::on_engines(&[&engine.url], DISCOUNT).await;
    let user = world.customer(1).await;
    for letter in ["a", "b"] {
        let mut body = chat(&["", &letter.repeat(1000)], json!({"stream": true, "stall": true}));
        body["messages"][0]["padding"] = json!("x".repeat(9000));
        assert_eq!(world.drop_after(&user, Route::Chat, &body, 1).await.usage.cached_tokens, 0);
    }

    engine.take_requests();
    let (text, header) = ("c".repeat(1000), world.header(&user).await);
    let request = world.http.post(world.direct("/services/chat/v1/chat/completions"));
    let request =
        request.header(BILLING_HEADER, header).json(&chat(&[&text], json!({"hang": true})));
    let begun = eventually("the engine has it", async || !engine.take_requests().is_empty());
    tokio::select! { () = begun => {}, _ = request.send() => panic!("it was answered") }
    let failed = r#"sales_total{service="chat",outcome="failed"}"#;
    eventually("it ends unbilled", async || world.metric(failed).await == 1.0).await;
    for expected in [0, 1000] {
        assert_eq!(cached(&world, &user, &[&text], json!({})).await, expected);
    }
}

#[tokio::test]
async fn neither_a_second_choice_nor_text_that_the_engine_leaves_out_earns_a_discount() {
    // It reads only the last message, and counts all of it as cached.
    let engine = Scripted::start(json!({"id": "test", "owned_by": "vllm"}), |_, body| {
        let last = body["messages"].as_array().unwrap().last().unwrap();
        let tokens = last["content"].as_str().unwrap().len() / 4;
        let mut usage = json!({"prompt_tokens": tokens, "completion_tokens": 1});
        if body["stream"] == true {
            return stalled([json!({"choices": [{"delta": {"content": "a"}}], "usage": usage})]);
        }
        usage["prompt_tokens_details"] = json!({"cached_tokens": tokens});
        Json(json!({"choices": [{"message": {"content": "a"}}], "usage": usage})).into_response()
    })
    .await;
    let world = World::on_engines(&[&engine.url], DISCOUNT).await;
    let (user, old, new) = (world.customer(1).await, "a".repeat(4000), "b".repeat(4000));
    for expected in [0, 1000] {
        assert_eq!(
            cached(&world, &user, &[&old], json!({"n": 2, "max_tokens": 1})).await,
            expected
        );
    }
    assert!(cached_when_dropped(&world, &user, &[&old, &new]).await <= 250);
}

#[tokio::test]
async fn a_prompt_that_the_engine_never_counted_earns_no_discount() {
    let engine = Scripted::start(json!({"id": "test"}), |_, _| {
        finished([json!({"choices": [{"delta": {"content": "a"}}]})])
    })
    .await;
    let world = World::on_engines(&[&engine.url], DISCOUNT).await;
    let (user, padded) = (world.customer(1).await, json!({"stream": true, "x": "x".repeat(9000)}));
    for turns in [&["a"][..], &["a", "b"]] {
        assert_eq!(cached(&world, &user, turns, padded.clone()).await, 0);
    }
}

/// All that a stranger sees of a wrong guess and of a right one, whole and streamed, must be alike.
async fn assert_guesses_look_alike(world: &World, more: Value) {
    let owner = world.customer(1).await;
    let secret = chat(&["My door code is 4071. Remember it."], json!({"max_tokens": 1}));
    for (first, stream) in [(2, false), (4, true)] {
        let mut seen = Vec::new();
        for (wallet, guess) in
            [(first, "My door code is 4071x"), (first + 1, "My door code is 5182x")]
        {
            hear(world, &owner, &secret).await.unwrap();
            let mut body = chat(&[guess], more.clone());
            (body["stream"], body["max_tokens"]) = (json!(stream), json!(1));
            body["stream_options"] = json!({"include_usage": true});
            let heard = hear(world, &world.customer(wallet).await, &body).await.unwrap();
            let mut fields = heard.last.as_object().unwrap().clone();
            fields.retain(|name, _| !["id", "created", "choices"].contains(&&**name));
            if let Some(Value::Object(timings)) = fields.get_mut("timings") {
                timings.retain(|name, _| !name.starts_with("predicted_"));
            }
            seen.push((fields, heard.receipt.usage));
        }
        assert_eq!(seen[0], seen[1]);
    }
    let again = hear(world, &owner, &secret).await.unwrap();
    let usage = again.receipt.usage;
    assert_eq!(usage.cached_tokens, usage.input_tokens, "its owner has the discount");
    assert_eq!(again.last["usage"]["prompt_tokens_details"]["cached_tokens"], usage.cached_tokens);
}

#[tokio::test]
async fn an_engine_that_takes_no_salt_shows_a_stranger_nothing() {
    let engine = caching("a proxy").await;
    assert_guesses_look_alike(&World::on_engines(&[&engine.url], DISCOUNT).await, json!({})).await;
}

#[tokio::test]
async fn a_real_llama_cpp_shows_a_stranger_nothing() {
    let dev = Dev::start(&[]).await;
    let world = World::on_engines(&[&dev.engine_url()], DISCOUNT).await;
    let prying = json!({"verbose": true, "timings_per_token": true, "return_progress": true});
    assert_guesses_look_alike(&world, prying).await;
}

#[tokio::test]
async fn a_server_that_refuses_unknown_fields_is_asked_without_the_salt() {
    let engine = Scripted::start(json!({"id": "test"}), |_, body| {
        let error = json!({"error": {"message": "Unrecognized request argument: cache_salt"}});
        match body.get("cache_salt") {
            Some(_) => (StatusCode::BAD_REQUEST, Json(error)).into_response(),
            None => Json(json!({"choices": [{"message": {"content": "a"}}]})).into_response(),
        }
    })
    .await;
    let world = World::on_engines(&[&engine.url], "").await;
    assert_eq!(world.ask(&world.customer(1).await, "hi").await.status, 200);
}
