//! Streams through the gateway: very many at once, and a real model's.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use axum::{Json, Router, body::Body, response::IntoResponse, routing::post};
use futures::future::join_all;
use infertab_protocol::BILLING_HEADER;
use serde_json::{Value, json};
use tokio::{sync::watch, time::timeout};

use crate::{
    report::{Row, median, row},
    shop::{self, Shop, peak_megabytes},
    support::*,
    wire,
};

const CUSTOMERS: u8 = 40;
const STREAMS_EACH: usize = 50;
const CHUNKS: usize = 10;

/// The engine sends no stream's next chunk until every customer has the last, so a gateway that
/// holds one back never gets the bytes that would push it out.
pub(crate) async fn many() -> Vec<Row> {
    let (release, released) = watch::channel(0);
    let chat = async move |Json(request): Json<Value>| {
        if request["stream"] != true {
            return Json(json!({"choices": []})).into_response();
        }
        let mut released = released.clone();
        let events = async_stream::stream! {
            for number in 0..CHUNKS {
                yield Ok::<_, Infallible>(format!("data: {}\n\n", json!({"choices": [{"index": 0, "delta": {"content": format!("<{number}>")}}]})));
                released.wait_for(|released| *released > number).await.ok();
            }
            yield Ok("data: [DONE]\n\n".into());
        };
        ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
    };
    let engine = serve(Router::new().route("/v1/chat/completions", post(chat))).await;
    let mut shop = Shop::open(shop::world(&format!("{engine}/v1")).await, CUSTOMERS).await;
    let (body, url) = (
        wire::body().replace("\"model\"", "\"stream\":true,\"model\""),
        format!("{}{}", shop.gateways[0].url, shop::PATH),
    );
    let http = reqwest::Client::new();
    let open = async |header| {
        http.post(&url)
            .header(BILLING_HEADER, header)
            .body(body.clone())
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap()
    };
    let mut streams =
        join_all(shop.headers(STREAMS_EACH, &body).concat().into_iter().map(open)).await;
    let mut held_back = 0;
    for number in 0..CHUNKS {
        let arrives = async |stream: &mut reqwest::Response| {
            let chunk = timeout(Duration::from_secs(10), stream.chunk()).await;
            chunk.is_ok_and(|chunk| {
                String::from_utf8_lossy(&chunk.unwrap().unwrap()).contains(&format!("<{number}>"))
            })
        };
        held_back += join_all(streams.iter_mut().map(arrives))
            .await
            .into_iter()
            .filter(|arrived| !arrived)
            .count();
        release.send_replace(number + 1);
    }
    assert!(
        join_all(streams.into_iter().map(reqwest::Response::text))
            .await
            .into_iter()
            .all(|rest| rest.unwrap().ends_with("[DONE]\n\n"))
    );
    vec![
        row("Peak memory with 2,000 open streams", peak_megabytes(&shop.gateways[0].child), "MB"),
        row("Chunks held back, of 20,000", held_back as f64, "chunks"),
    ]
}

pub(crate) async fn real_model() -> Vec<Row> {
    const TOKENS: u32 = 128;
    let dev = Dev::start(&[]).await;
    let mut shop = Shop::open(shop::world(&dev.engine_url()).await, 1).await;
    let body = json!({"messages": [{"role": "user", "content": "Tell a story."}], "stream": true, "temperature": 0, "max_tokens": TOKENS, "ignore_eos": true}).to_string();
    let (headers, http) = (shop.headers(21, &body).remove(0), reqwest::Client::new());
    let speed = async |request: reqwest::RequestBuilder| {
        let began = Instant::now();
        let text =
            Response::of(request.header("content-type", "application/json").body(body.clone()))
                .await
                .text;
        assert!(text.contains(r#""finish_reason":"length""#), "{text}");
        f64::from(TOKENS) / began.elapsed().as_secs_f64()
    };
    let (mut direct, mut billed) = (Vec::new(), Vec::new());
    for header in headers {
        direct.push(speed(http.post(format!("{}/chat/completions", dev.engine_url()))).await);
        billed.push(
            speed(
                http.post(format!("{}{}", shop.gateways[0].url, shop::PATH))
                    .header(BILLING_HEADER, header),
            )
            .await,
        );
    }
    vec![row("A real model's stream", median(billed), "tokens/s").against("direct", median(direct))]
}
