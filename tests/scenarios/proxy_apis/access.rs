//! Keys, desktop apps' origins and compressed bodies.

use infertab_proxy::parse_origin;
use reqwest::Method;
use serde_json::json;

use super::{scripted::*, wire::*};
use crate::{request_forms::compress, support::Response};

const DESKTOP: [&str; 6] = [
    "null",
    "file://",
    "app://obsidian.md",
    "tauri://localhost",
    "http://tauri.localhost",
    "vscode-webview://1a2b",
];

fn from(stage: &Stage, name: &str, value: &str) -> reqwest::RequestBuilder {
    stage.request("chat/completions", json!({})).header(name, value)
}

async fn preflight(stage: &Stage, origin: &str) -> Response {
    let request = stage.at(Method::OPTIONS, "messages").header("origin", origin);
    let request = request.header("access-control-request-method", "POST");
    Response::of(request.header("access-control-request-headers", "x-api-key")).await
}

#[tokio::test]
async fn a_valid_key_is_enough_for_a_desktop_app_but_not_for_a_site() {
    let stage = Stage::new().await;
    let callers = DESKTOP
        .map(|origin| ("origin", origin))
        .into_iter()
        .chain([("sec-fetch-site", "cross-site")]);
    for (name, value) in callers.clone() {
        let keyless = Response::of(from(&stage, name, value).bearer_auth("anything")).await;
        keyless.refuses(403, "foreign_origin", "infertab proxy key add");
    }
    assert_eq!(preflight(&stage, "null").await.status, 403);

    let key = stage.key("editor").await;
    for (name, value) in callers {
        let asked = stage.bodies().len();
        assert_eq!(Response::of(from(&stage, name, value)).await.status, 401);
        assert_eq!(stage.bodies().len(), asked);
        assert_eq!(
            Response::of(from(&stage, name, value).bearer_auth(&key)).await.status,
            200,
            "{value}"
        );
    }
    for origin in DESKTOP {
        let headers = preflight(&stage, origin).await.headers;
        assert_eq!(
            [&headers["access-control-allow-origin"], &headers["access-control-allow-headers"]],
            [origin, "x-api-key"]
        );
    }
    let site = "https://tauri.localhost.example";
    assert_eq!(preflight(&stage, site).await.status, 403);
    assert_eq!(Response::of(from(&stage, "origin", site).bearer_auth(&key)).await.status, 403);
}

#[tokio::test]
async fn each_value_that_a_refusal_advises_lets_the_caller_in() {
    let closed = Stage::new().await;
    let origins =
        DESKTOP.into_iter().chain(["https://chat.example"]).map(|origin| ("origin", origin));
    for (name, value) in origins.chain([("host", "ai.lan:8402"), ("host", "10.0.0.1:8402")]) {
        let refused = Response::of(from(&closed, name, value)).await;
        refused.refuses(403, &format!("foreign_{name}"), &format!("`{value}`"));
        let open = Stage::with(|_, access| match name {
            "origin" => access.origins.push(parse_origin(value).unwrap()),
            _ => access.hosts.push(value.into()),
        });
        assert_eq!(Response::of(from(&open.await, name, value)).await.status, 200, "{value}");
    }
    for (name, value) in
        [("sec-fetch-site", "cross-site"), ("origin", "nonsense"), ("origin", "app://a,b")]
    {
        assert!(!Response::of(from(&closed, name, value)).await.text.contains("allow it with"));
    }
    let editor =
        Stage::with(|_, access| access.origins.push(parse_origin("vscode-webview://").unwrap()))
            .await;
    for (origin, status) in [("vscode-webview://9z", 200), ("app://9z", 403), ("null", 403)] {
        assert_eq!(Response::of(from(&editor, "origin", origin)).await.status, status);
    }
}

#[tokio::test]
async fn anthropics_clients_bring_their_own_header_and_get_their_own_errors() {
    let stage = Stage::new().await;
    let key = stage.key("agent").await;
    let ask = || stage.request("messages", json!({}));
    assert_eq!(
        Response::of(ask().header("x-api-key", &key).bearer_auth("stale")).await.status,
        200
    );
    let doubled = stage.request("v1/messages", json!({})).header("x-api-key", &key);
    assert_eq!(Response::of(doubled).await.status, 200);
    for (request, status, kind) in [
        (ask().header("x-api-key", "wrong"), 401, "authentication_error"),
        (ask().header("origin", "https://chat.example"), 403, "permission_error"),
        (
            stage.at(Method::GET, "models").header("anthropic-version", "2023-06-01"),
            401,
            "authentication_error",
        ),
        (
            stage.at(Method::GET, "messages/batches").header("x-api-key", &key),
            404,
            "not_found_error",
        ),
    ] {
        let response = Response::of(request).await;
        assert_eq!(
            (response.status, &response.json()["type"], &response.error()["type"]),
            (status, &json!("error"), &json!(kind))
        );
    }
}

#[tokio::test]
async fn only_the_health_route_needs_no_key() {
    let stage = Stage::new().await;
    stage.key("agent").await;
    let bare = Response::of(stage.http.get(format!("{}/health", stage.url))).await;
    assert_eq!(
        [bare.json(), stage.get("health").await.json()],
        [json!({"status": "ok"}), json!({"status": "ok"})]
    );
    for path in ["models", "models/test", "responses/resp_1", "nothing"] {
        assert_eq!(stage.get(path).await.status, 401, "{path}");
    }
}

#[tokio::test]
async fn a_compressed_body_is_served_and_limited_by_its_inflated_size() {
    let stage = Stage::with(|options, _| options.max_request_bytes = 1 << 20).await;
    let send = async |path: &str, encoding: &str, body: Vec<u8>| {
        Response::of(stage.at(Method::POST, path).header("content-encoding", encoding).body(body))
            .await
    };
    for encoding in ["gzip", "deflate", "br", "zstd"] {
        for path in APIS {
            let body = compress(encoding, greeting(path, json!({})).to_string().as_bytes());
            assert_eq!(send(path, encoding, body).await.status, 200, "{encoding}");
            assert_eq!(stage.last_chat()["messages"][0]["content"], "hi");
        }
        let large = compress(encoding, &vec![b' '; 2 << 20]);
        assert!(large.len() < 100_000);
        send("responses", encoding, large).await.refuses(413, "too_large", "--max-request-mib");
        send("responses", encoding, "{\"plain\": true}".into()).await.refuses(
            400,
            "invalid_request",
            "Content-Encoding",
        );
    }
    send("responses", "UTF-8", "{}".into()).await.refuses(400, "invalid_request", "model");
    send("responses", "compress", "{}".into()).await.refuses(
        415,
        "unsupported_encoding",
        "`compress`",
    );
}
