//! Which failures of an engine are tried again elsewhere, and what the customer is told.

use std::{io, time::Duration};

use axum::{Json, body::Body, http::StatusCode, response::IntoResponse};
use infertab_protocol::{Amount, Fault, FaultCode, Route};
use serde_json::{Value, json};

use crate::{flow::hear, support::*};

/// Does as the request's `script` says: an error of some `status`, or `events` and then an `end`.
async fn obedient() -> Scripted {
    Scripted::start(json!({"id": "test"}), |_, body| {
        let script = body["script"].clone();
        if let Some(status) = script["status"].as_u64() {
            let error = json!({"error": {"message": script["message"], "code": status}});
            return (StatusCode::from_u16(status as u16).unwrap(), Json(error)).into_response();
        }
        let events = async_stream::stream! {
            yield Ok(script["events"].as_str().unwrap().to_owned());
            tokio::time::sleep(Duration::from_millis(50)).await;
            match script["end"].as_str() {
                Some("reset") => yield Err(io::Error::other("reset")),
                Some("silence") => std::future::pending().await,
                _ => {}
            }
        };
        ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
    })
    .await
}

fn chunk(reason: Option<&str>) -> String {
    let choice = json!({"index": 0, "delta": {"content": "Four."}, "finish_reason": reason});
    format!("data: {}", json!({"choices": [choice]}))
}

const ROLE: &str = "data: {\"choices\":[{\"index\":0,\"delta\":{\"role\":\"assistant\"}}]}\n\n";

fn error(code: u16, message: &str) -> String {
    format!("data: {}\n\n", json!({"error": {"message": message, "code": code}}))
}

fn streamed(script: Value) -> Value {
    json!({"messages": [], "stream": true, "script": script})
}

/// The error of a response, or the one that ends its stream.
fn fault_of(response: &Response) -> Fault {
    let last = response.text.rsplit("data: ").next().unwrap();
    Fault::from_response(response.status, last.as_bytes())
}

#[tokio::test]
async fn only_a_server_that_did_no_work_is_passed_over() {
    let (first, second) = (obedient().await, obedient().await);
    let world = World::on_engines(&[&first.url, &second.url], "").await;
    let user = world.customer(1).await;
    for (status, message, told, calls) in [
        (500, "out of memory", 502, 1),
        (500, "image input is not supported - hint: provide the mmproj", 400, 1),
        (500, "Context size has been exceeded.", 502, 1),
        (501, "This server does not support embeddings", 400, 1),
        (504, "Gateway Timeout", 502, 1),
        (503, "Loading model", 503, 2),
        (502, "Bad Gateway", 503, 2),
        (429, "The queue is full", 429, 2),
        // Last, because the next check then sends a request of its own.
        (404, "Not Found", 502, 1),
    ] {
        let body = json!({"script": {"status": status, "message": message}});
        let response = world.post(&world.header(&user).await, body).await;
        let asked = first.take_requests().len() + second.take_requests().len();
        assert_eq!(
            (response.refusal(), asked),
            ((told, FaultCode::EngineError), calls),
            "{message}"
        );
        assert!(response.text.contains(message));
    }
    assert!(world.status().await.billed.is_zero());
}

#[tokio::test]
async fn an_unreachable_engine_is_a_503() {
    let closed = format!("http://127.0.0.1:{}/v1", free_port());
    let mut world = World::with_credit("1").await;
    world.header(&world.customer(1).await).await;
    world.reconfigure(&world.engine.url.clone(), &closed).await;
    let header = world.handmade(world.chain.domain(), |_, _| {}).encode();
    assert_eq!(world.send(&header, "hi").await.refusal(), (503, FaultCode::EngineError));
}

#[tokio::test]
async fn a_silent_engine_is_given_up_on_but_neither_asked_again_nor_marked_down() {
    let (slow, other) = (Engine::start().await, Engine::start().await);
    slow.delay_ms.store(60_000, std::sync::atomic::Ordering::SeqCst);
    let limits = "[limits]\nengine_silence_seconds = 1";
    let world = World::on_engines(&[&slow.url, &other.url], limits).await;
    let fault = world.ask(&world.customer(1).await, "hi").await.fault();
    assert_eq!(world.metric("engines_up").await, 2.0);
    assert!(fault.status == 502 && fault.message.contains("engine_silence_seconds"), "{fault}");
    assert_eq!((slow.calls(), other.calls()), (1, 0));
}

#[tokio::test]
async fn an_error_before_a_streams_output_keeps_its_meaning_and_costs_nothing() {
    let engine = obedient().await;
    let world = World::on_engines(&[&engine.url], "[limits]\nengine_silence_seconds = 1").await;
    let user = world.customer(1).await;
    let overflow =
        "The input (9000 tokens) is longer than the model's context length (8192 tokens).";
    for (events, end, status, overflows) in [
        (error(400, overflow), "close", 400, true),
        (error(503, "The request queue is full."), "close", 503, false),
        (ROLE.to_owned() + &error(500, "out of memory"), "close", 502, false),
        (ROLE.into(), "close", 502, false),
        (ROLE.into(), "reset", 502, false),
        (ROLE.into(), "silence", 502, false),
    ] {
        let body = streamed(json!({"events": events, "end": end}));
        let fault = fault_of(&world.post(&world.header(&user).await, body).await);
        assert_eq!((fault.status, fault.is_context_overflow()), (status, overflows), "{fault}");
    }
    assert!(world.status().await.billed.is_zero());
}

#[tokio::test]
async fn output_that_was_delivered_before_an_engine_gave_up_is_verified_and_paid() {
    let engine = obedient().await;
    let world = World::on_engines(&[&engine.url], "[limits]\nengine_silence_seconds = 1").await;
    let (user, mut fees) = (world.customer(1).await, Amount::ZERO);
    for (last, end, reason) in [
        (error(500, "Unexpected empty grammar stack"), "close", "failed: Unexpected empty grammar"),
        (error(400, "bad"), "close", "failed: bad"),
        // Ollama ends a stream that fails with no word, and SGLang can drop the connection.
        (String::new(), "close", "ended early"),
        (String::new(), "reset", "ended early"),
        (String::new(), "silence", "sent nothing"),
        ("data: {\"choi\n\n".into(), "close", "not a JSON object"),
    ] {
        let script = json!({"events": (chunk(None) + "\n\n").repeat(3) + &last, "end": end});
        let heard = hear(&world, &user, &streamed(script)).await.unwrap();
        let cut = heard.last["infertab_cut"]["message"].as_str().unwrap();
        assert!(cut.contains(reason) && !cut.contains("nothing was charged"), "{cut}");
        assert_eq!(heard.last["choices"][0]["finish_reason"], "length");
        assert_eq!(
            (&*heard.answer.text(), heard.receipt.usage.output_tokens),
            ("Four.Four.Four.", 3)
        );
        fees += heard.receipt.fee;
    }
    assert_eq!(world.claim().await, fees);
}

#[tokio::test]
async fn a_free_error_does_not_quote_the_answer() {
    let engine = obedient().await;
    let world = World::on_engines(&[&engine.url], "").await;
    let user = world.customer(1).await;
    for message in [
        "Failed to parse input at pos 0: Paris",
        "Failed to parse tool call arguments as JSON: syntax error; last read: 'Paris'",
        "error parsing tool call: raw='Paris', err=invalid character 'P'",
    ] {
        let body = json!({"script": {"status": 500, "message": message}});
        let told = world.post(&world.header(&user).await, body).await.fault().message;
        assert!(told.contains(&message[..20]) && !told.contains("Paris"), "{told}");
    }
}

#[tokio::test]
async fn a_finished_stream_is_verified_and_paid_however_it_ends() {
    let engine = obedient().await;
    let world = World::on_engines(&[&engine.url], "").await;
    let (user, mut fees) = (world.customer(1).await, Amount::ZERO);
    for (tail, end) in
        [("\n\n", "close"), ("", "close"), ("\n", "reset"), ("\n\ndata: {\"usa", "reset")]
    {
        let events = format!("{}\n\n{}{tail}", chunk(None), chunk(Some("stop")));
        let body = streamed(json!({"events": events, "end": end})).to_string();
        let reply =
            user.inference().send(world.provider, "chat", Route::Chat, body.as_bytes()).await;
        let Ok(infertab_broker::Reply::Stream(mut events, settlement)) = reply else {
            panic!("no stream")
        };
        while events.next().await.unwrap().is_some() {}
        let receipt = settlement.receipt().await.unwrap();
        assert_eq!(receipt.usage.output_tokens, 2, "{tail:?} {end}");
        fees += receipt.fee;
    }
    assert_eq!(world.claim().await, fees);
}
