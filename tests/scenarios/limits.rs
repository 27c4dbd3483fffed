//! Past a limit comes a quick refusal that names it, and customers within it are not disturbed.

use std::{sync::atomic::Ordering, time::Duration};

use futures::future::join_all;
use infertab_protocol::{B256, BILLING_HEADER, FaultCode, FaultCode::*, SigningKey};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout},
};

use crate::support::*;

#[track_caller]
fn assert_past(response: &Response, status: u16, code: FaultCode, limit: &str) {
    assert!(
        response.refusal() == (status, code) && response.text.contains(limit),
        "{}",
        response.text
    );
}

/// Sends the head of a paid request, and `body`, which may be less than it announces.
async fn begin(world: &World, header: &str, framing: &str, body: &str) -> TcpStream {
    let mut socket = TcpStream::connect(world.running().address()).await.unwrap();
    let head = format!(
        "POST /services/chat/v1/chat/completions HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{BILLING_HEADER}: {header}\r\n{framing}\r\n\r\n"
    );
    socket.write_all(format!("{head}{body}").as_bytes()).await.unwrap();
    socket
}

async fn reply(mut socket: TcpStream) -> String {
    let mut text = String::new();
    timeout(Duration::from_secs(20), socket.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

#[tokio::test]
async fn sizes_are_limited_and_real_use_fits() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let header = world.header(&user).await;
    let announced = reply(begin(&world, &header, "content-length: 33554433", "").await).await;
    assert!(announced.contains(" 413 ") && announced.contains("33554432 bytes"), "{announced}");
    assert_past(&world.post(&header, "[".repeat(101)).await, 413, TooLarge, "100 levels");
    assert_past(
        &world.post(&header, format!("[{}", "0,".repeat(1 << 21))).await,
        413,
        TooLarge,
        "1048576 values",
    );
    let padded = world.http.get(world.url("models")).header("x-padding", "a".repeat(17_000));
    assert_past(&Response::of(padded).await, 413, TooLarge, "16384 bytes");

    let photo = json!({"type": "image_url", "image_url": {"url": "A".repeat(8 << 20)}});
    let body = json!({"messages": [{"role": "user", "content": [photo]}]}).to_string();
    user.inference()
        .send(world.provider, "chat", infertab_protocol::Route::Chat, body.as_bytes())
        .await
        .unwrap();
}

#[tokio::test]
async fn bodies_are_limited_when_unannounced_and_in_sum() {
    let world = World::with_tables("[limits]\nbody_bytes = 1000").await;
    let user = world.customer(1).await;
    let header = world.header(&user).await;
    let chunked = reply(
        begin(
            &world,
            &header,
            "transfer-encoding: chunked",
            &format!("3e9\r\n{}", "a".repeat(1001)),
        )
        .await,
    )
    .await;
    assert!(chunked.contains(" 413 ") && chunked.contains("1000 bytes"), "{chunked}");

    let almost = "a".repeat(999);
    let held =
        join_all((0..8).map(|_| begin(&world, &header, "content-length: 1000", &almost))).await;
    eventually("the bodies are held", async || {
        world.post(&header, "not json, and over 8 bytes").await.status == 429
    })
    .await;
    assert_past(&world.send(&header, "hi").await, 429, TooManyRequests, "8000 bytes");
    world.buy(&world.customer(2).await).await;
    drop(held);
    eventually("they are let go", async || world.send(&header, "hi").await.status == 200).await;
}

#[tokio::test]
async fn one_user_has_only_so_many_requests_in_flight() {
    let world = World::with_tables("[limits]\nrequests_per_user = 2").await;
    let user = world.customer(1).await;
    let client = world.client(&user).await;
    let mut streams =
        join_all((0..2).map(async |_| client.chat_stream(chat_request("stall")).await.unwrap()))
            .await;
    assert_past(&world.ask(&user, "hi").await, 429, TooManyRequests, "2 requests in flight");
    world.buy(&world.customer(2).await).await;
    streams.pop().unwrap().finish().await;
    client.chat(chat_request("hi")).await.unwrap();
}

#[tokio::test]
async fn connections_are_limited() {
    let world = World::with_tables("[limits]\nconnections = 3").await;
    let held = join_all((0..3).map(|_| TcpStream::connect(world.running().address()))).await;
    let health = async || Response::of(world.http.get(world.direct("/health"))).await;
    assert_past(&health().await, 429, TooManyRequests, "3 open connections");
    drop(held);
    eventually("there is room", async || health().await.status == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_writers_and_readers_are_cut_off() {
    let world = World::with_tables("[limits]\nslow_seconds = 1").await;
    let user = world.customer(1).await;
    let header = world.header(&user).await;
    let slow_body = reply(begin(&world, &header, "content-length: 10", "{").await).await;
    assert!(slow_body.contains(" 408 ") && slow_body.contains("1 seconds"), "{slow_body}");
    let mut slow_head = TcpStream::connect(world.running().address()).await.unwrap();
    slow_head.write_all(b"GET /hea").await.unwrap();
    assert!(!reply(slow_head).await.contains("200"));

    let body = json!({"messages": [{"content": "flood"}], "stream": true}).to_string();
    let _unread = begin(&world, &header, &format!("content-length: {}", body.len()), &body).await;
    eventually("the sale ends", async || !world.status().await.billed.is_zero()).await;
    eventually("the engine is cut off", async || {
        world.engine.open_streams.load(Ordering::SeqCst) == 0
    })
    .await;
    assert!(world.status().await.reserved.is_zero());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_strangers_costs_few_rpc_calls_and_no_rows_and_keeps_no_customer_out() {
    let mut world = World::idle("0.002").await;
    world.reconfigure("poll_ms = 50", "poll_ms = 1000\nlag_seconds = 1").await;
    let (newcomer, domain) = (world.customer(1).await, world.chain.domain());
    let first_header = world.header(&newcomer).await;
    let strangers = (0..600u32).map(|number| {
        let wallet = SigningKey::derive(B256::ZERO, &number.to_be_bytes());
        let mut header = world.handmade(domain, |grant, _| grant.user = wallet.address());
        header.payment.grant.signature =
            Some(wallet.sign(domain, header.payment.grant.message.id()));
        header.encode()
    });
    let strangers: Vec<String> = strangers.collect();

    let (calls, began) = (world.provider_rpc.calls(), Instant::now());
    let flood = join_all(strangers.chunks(6).map(async |headers| {
        let mut responses = Vec::new();
        for header in headers {
            responses.push(world.send(header, "hi").await);
        }
        responses
    }));
    let (responses, served) = tokio::join!(flood, world.send(&first_header, "hi"));
    let allowed = 25.0 + 15.0 * began.elapsed().as_secs_f64();
    assert!(((world.provider_rpc.calls() - calls) as f64) < allowed.min(400.0));
    let (limited, told): (Vec<_>, Vec<_>) =
        responses.iter().flatten().partition(|response| response.status == 429);
    assert_past(limited[0], 429, TooManyRequests, "10 chain reads a second");
    assert!(told.iter().all(|response| response.status == 403));
    assert_eq!((served.status, world.status().await.customers), (200, 1));

    // Nor is a stranger's body waited for.
    let refused = reply(begin(&world, &strangers[0], "content-length: 30000000", "").await).await;
    assert!(refused.contains(" 403 ") || refused.contains(" 429 "), "{refused}");
}
