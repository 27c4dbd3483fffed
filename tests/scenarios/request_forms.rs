//! The gateway takes a request in the forms and sizes in which apps send it to engines.

use std::io::{Read, Write};

use flate2::{
    Compression,
    read::{GzEncoder, ZlibEncoder},
};
use futures::future::try_join_all;
use infertab_broker::Reply;
use infertab_protocol::{BILLING_HEADER, FaultCode, Route, keccak256};
use serde_json::{Value, json};

use crate::support::*;

const HI: &str = r#""messages":[{"role":"user","content":"hi"}]"#;

pub(crate) fn compress(encoding: &str, plain: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    match encoding {
        "gzip" => GzEncoder::new(plain, Compression::fast()).read_to_end(&mut packed).map(drop),
        "deflate" => {
            ZlibEncoder::new(plain, Compression::fast()).read_to_end(&mut packed).map(drop)
        }
        "br" => brotli::CompressorWriter::new(&mut packed, 4096, 1, 22).write_all(plain),
        "zstd" => zstd::stream::copy_encode(plain, &mut packed, 1),
        _ => packed.write_all(plain),
    }
    .unwrap();
    packed
}

/// Sends `sent`, with no content type, under a billing header for `plain`.
async fn post(world: &World, encoding: &str, plain: &[u8], sent: Vec<u8>) -> Response {
    let header = world.handmade(world.chain.domain(), |_, terms| terms.body = keccak256(plain));
    let request = world.http.post(world.direct("/services/chat/v1/chat/completions"));
    let request = request.header(BILLING_HEADER, header.encode());
    Response::of(request.header("content-encoding", encoding).body(sent)).await
}

#[tokio::test]
async fn each_form_is_paid_for_and_reaches_the_engine_in_the_plain_one() {
    let world = World::new().await;
    let user = world.customer(1).await;
    for (fields, limit, stream) in [
        (r#""max_tokens":9.0,"stream":1"#, 9, true),
        (r#""max_tokens":"9","stream":"true","stream_options":null"#, 9, true),
        (r#""max_tokens":9,"n_predict":-1,"n":null,"model":"""#, 9, false),
        (r#""max_tokens":0,"stream":"false","MAX_TOKENS":900"#, 1, false),
    ] {
        let body = format!("\u{feff}{{{HI},{fields}}}");
        let reply =
            user.inference().send(world.provider, "chat", Route::Chat, body.as_bytes()).await;
        match reply.unwrap() {
            Reply::Whole { .. } => assert!(!stream, "{fields}"),
            Reply::Stream(mut events, settlement) => {
                while events.next().await.unwrap().is_some() {}
                assert!(stream && settlement.receipt().await.is_some(), "{fields}");
            }
        }
        let sent = world.engine.bodies.lock().unwrap().pop().unwrap();
        let json: Value = serde_json::from_str(&sent).unwrap();
        assert_eq!((&json["max_tokens"], json["stream"] == true), (&json!(limit), stream));
        assert!(!sent.contains("n_predict") && !sent.contains("MAX_TOKENS"), "{sent}");
    }
}

#[tokio::test]
async fn a_compressed_body_is_hashed_and_limited_as_inflated() {
    let world =
        World::on_engines(&[&Engine::start().await.url], "[limits]\nbody_bytes = 20000").await;
    world.header(&world.customer(1).await).await;
    let plain = format!("{{{HI}}}").into_bytes();
    let large = format!("{{{HI}{}}}", " ".repeat(1 << 20)).into_bytes();
    for encoding in ["gzip", "deflate", "br", "zstd"] {
        let served = post(&world, encoding, &plain, compress(encoding, &plain)).await;
        assert_eq!(served.status, 200, "{encoding}: {}", served.text);

        let packed = compress(encoding, &large);
        assert!(packed.len() < 20_000);
        let fault = post(&world, encoding, &large, packed).await.fault();
        assert!(fault.status == 413 && fault.message.contains("`limits.body_bytes`"), "{fault}");

        let fault = post(&world, encoding, &plain, plain.clone()).await.fault();
        assert!(fault.status == 400 && fault.message.contains("Content-Encoding"), "{fault}");
    }
    assert_eq!(post(&world, "UTF-8", &plain, plain.clone()).await.status, 200);
    let unknown = post(&world, "lz4", &plain, plain.clone()).await;
    assert_eq!(unknown.refusal(), (415, FaultCode::InvalidRequest));
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_agents_prompts_at_once_fit_the_default_limits() {
    let mut world = World::idle("1").await;
    world.reconfigure("input_price = \"0.000001\"", "input_price = \"1e-9\"").await;
    let user = world.customer(1).await;
    let parameters: serde_json::Map<_, _> = (0..20)
        .map(|n| (format!("p{n}"), json!({"type": "string", "description": "A path. ".repeat(20)})))
        .collect();
    let tool = |n| json!({"type": "function", "function": {"name": format!("t{n}"), "parameters": {"properties": parameters}}});
    let url = format!("data:image/png;base64,{}", "A".repeat(1 << 20));
    let mut messages = vec![json!({"role": "tool", "content": "It built. ".repeat(100)}); 400];
    let pictures = vec![json!({"type": "image_url", "image_url": {"url": url}}); 12];
    messages.push(json!({"role": "user", "content": pictures}));
    let tools: Vec<_> = (0..60).map(tool).collect();
    let body = json!({"messages": messages, "tools": tools, "max_tokens": 100}).to_string();

    world.engine.delay_ms.store(3000, std::sync::atomic::Ordering::SeqCst);
    let inference = user.inference();
    let send = |_| inference.send(world.provider, "chat", Route::Chat, body.as_bytes());
    try_join_all((0..8).map(send)).await.unwrap();
    assert_eq!(world.engine.calls(), 8);
}
