//! The gateway as an HTTP server.

use infertab_protocol::{BILLING_HEADER, FaultCode::*, RECEIPT_HEADER, SignedReceipt};
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn unknown_fields_reach_the_engine_byte_for_byte() {
    let world = World::with_credit("1").await;
    let fields = [
        r#""messages":[{"role":"user","content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,AAAA"}}]}]"#,
        r#""tools":[{"type":"function","function":{"name":"f","parameters":{"properties":{"z":{}, "a":{}}}}}]"#,
        r#""response_format":{"type":"json_object"}"#,
        r#""seed":123456789012345678901234567890"#,
        r#""top_k":5,"min_p":0.10,"guided_regex":"\u00e9+""#,
    ]
    .join(",");
    world.post(&world.header(&world.customer(1).await).await, format!("{{{fields}}}")).await.id();
    let sent = world.engine.bodies.lock().unwrap()[0].clone();
    let (known, _) = sent.rsplit_once(r#","cache_salt":"#).unwrap();
    assert_eq!(known, format!(r#"{{{fields},"model":"test","max_tokens":32"#));
}

#[tokio::test]
async fn a_stream_is_metered_unasked_and_carries_its_receipt_before_the_end() {
    let world = World::new().await;
    let user = world.customer(1).await;
    for asked in [false, true] {
        let headers = world.headers(&user).await;
        let body = json!({"messages": [{"content": "hi"}], "stream": true, "stream_options": {"include_usage": asked}});
        let stream = world.post(headers.iter().next().unwrap().1, body).await.text;
        assert_eq!(stream.contains("usage"), asked);
        let events: Vec<&str> = stream.trim_end().rsplit("\n\n").collect();
        assert_eq!(events[0], "data: [DONE]");
        let in_band =
            SignedReceipt::decode(events[1].strip_prefix(&format!(": {RECEIPT_HEADER} ")).unwrap())
                .unwrap();
        let fetched =
            Response::of(world.http.get(world.url(&format!("signature/{}", headers.chat_id()))))
                .await;
        assert_eq!((in_band.message.fee, json!(in_band)), (FEE, fetched.json()));
    }
}

#[tokio::test]
async fn bad_requests_get_openai_errors_and_leave_the_header_unused() {
    let world = World::new().await;
    let header = world.header(&world.customer(1).await).await;
    let bare = Response::of(world.http.post(world.url("chat/completions")).body("{}")).await;
    assert_eq!(bare.refusal(), (401, HeaderMissing));
    assert_eq!(bare.json()["error"]["type"], "invalid_request_error");
    assert_eq!(world.send("v1.AAAA", "hi").await.refusal(), (401, HeaderInvalid));
    for (body, refusal) in [
        ("{oops".into(), (400, InvalidRequest)),
        ("[".repeat(10_000), (413, TooLarge)),
        (r#"{"max_tokens":5,"max_tokens":-2}"#.into(), (400, InvalidRequest)),
        (r#"{"model":"dearer"}"#.into(), (404, ModelNotFound)),
    ] {
        assert_eq!(world.post(&header, &body).await.refusal(), refusal, "{body}");
    }
    assert_eq!(
        Response::of(world.http.get(world.url("signature/nope"))).await.refusal(),
        (404, ReceiptNotFound)
    );
    assert_eq!(
        Response::of(world.http.get(world.url("chat/completions"))).await.refusal(),
        (404, NotFound)
    );
    assert_eq!(world.engine.calls(), 0);
    assert_eq!(world.send(&header, "hi").await.status, 200);
}

#[tokio::test]
async fn a_stranger_without_funds_gets_no_row_in_the_book() {
    let world = World::new().await;
    let header = world.handmade(world.chain.domain(), |_, _| {});
    assert_eq!(world.send(&header.encode(), "hi").await.refusal(), (403, SignerNotAcknowledged));
    assert_eq!(world.status().await.customers, 0);
}

#[tokio::test]
async fn a_page_on_any_origin_may_call_and_read_the_receipt() {
    let world = World::new().await;
    let asked = format!("authorization,{BILLING_HEADER}");
    let preflight = world
        .http
        .request(Method::OPTIONS, world.url("chat/completions"))
        .header("origin", "http://localhost:5173");
    let preflight = preflight
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", &asked);
    let allowed = Response::of(preflight).await.headers;
    assert_eq!(allowed["access-control-allow-origin"], "*");
    assert_eq!(allowed["access-control-allow-headers"], asked);

    let models = Response::of(world.http.get(world.url("models"))).await;
    assert_eq!(models.json()["data"][0]["id"], "test");
    assert!(
        models.headers["access-control-expose-headers"].to_str().unwrap().contains(RECEIPT_HEADER)
    );
}
