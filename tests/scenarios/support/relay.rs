//! Stands between two real parties, to count, drop or alter what passes.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use infertab_protocol::BILLING_HEADER;
use serde_json::{Value, json};

/// A response on its way back.
pub(crate) struct Relayed {
    method: String,
    pub(crate) path: String,
    pub(crate) request_body: String,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
    pub(crate) lost: bool,
}

impl Relayed {
    /// As `peers/openapi.js` takes it.
    pub(crate) fn exchange(&self) -> Value {
        let parse = |text: &str| serde_json::from_str(text).unwrap_or(json!(text));
        json!({
            "method": self.method, "path": self.path, "status": self.status.as_u16(),
            "request": parse(&self.request_body), "response": parse(&self.body),
        })
    }
}

type Hook = Box<dyn FnMut(&mut Relayed) + Send>;

#[derive(Clone, Default)]
pub(crate) struct Relay {
    pub(crate) url: String,
    http: reqwest::Client,
    /// Used in turn. With none, the relay is down.
    targets: Arc<Mutex<Vec<String>>>,
    billing_headers: Arc<Mutex<Vec<String>>>,
    header_names: Arc<Mutex<BTreeSet<String>>>,
    hook: Arc<Mutex<Option<Hook>>>,
    refused: Arc<Mutex<Option<&'static str>>>,
    stalled: Arc<Mutex<Option<&'static str>>>,
    diverted: Arc<Mutex<Option<(&'static str, String)>>>,
    calls: Arc<AtomicUsize>,
}

impl Relay {
    pub(crate) async fn start() -> Self {
        let relay = Self::default();
        Self {
            url: super::serve(Router::new().fallback(pass).with_state(relay.clone())).await,
            ..relay
        }
    }

    pub(crate) fn point_at(&self, url: &str) {
        self.point_at_each(&[url.into()]);
    }

    pub(crate) fn point_at_each(&self, urls: &[String]) {
        *self.targets.lock().unwrap() = urls.into();
    }

    pub(crate) fn billing_headers(&self) -> Vec<String> {
        self.billing_headers.lock().unwrap().clone()
    }

    pub(crate) fn header_names(&self) -> BTreeSet<String> {
        self.header_names.lock().unwrap().clone()
    }

    pub(crate) fn alter(&self, hook: impl FnMut(&mut Relayed) + Send + 'static) {
        *self.hook.lock().unwrap() = Some(Box::new(hook));
    }

    /// For a relay to a node. Given a call's method and parameters, `rule` may replace its result,
    /// or refuse it with a message.
    pub(crate) fn overrule(
        &self,
        mut rule: impl FnMut(&str, &Value) -> Option<Result<Value, &'static str>> + Send + 'static,
    ) {
        self.alter(move |relayed| {
            let call: Value = serde_json::from_str(&relayed.request_body).unwrap();
            let (key, value) = match rule(call["method"].as_str().unwrap(), &call["params"]) {
                Some(Ok(result)) => ("result", result),
                Some(Err(message)) => ("error", json!({"code": -32000, "message": message})),
                None => return,
            };
            relayed.body = json!({"jsonrpc": "2.0", "id": call["id"], key: value}).to_string();
        });
    }

    /// Is down for the paths that hold this.
    pub(crate) fn refuse(&self, part: Option<&'static str>) {
        *self.refused.lock().unwrap() = part;
    }

    /// Neither passes on nor answers the requests whose paths hold this.
    pub(crate) fn stall(&self, part: Option<&'static str>) {
        *self.stalled.lock().unwrap() = part;
    }

    /// Sends the requests whose paths hold `part` to another server.
    pub(crate) fn divert(&self, part: &'static str, url: &str) {
        *self.diverted.lock().unwrap() = Some((part, url.into()));
    }

    pub(crate) fn behave(&self) {
        *self.diverted.lock().unwrap() = None;
        *self.hook.lock().unwrap() = None;
    }

    pub(crate) fn calls(&self) -> usize {
        self.calls.load(Ordering::SeqCst)
    }
}

/// The block number in a parameter of a call to a node.
pub(crate) fn block_number(parameter: &Value) -> Option<u64> {
    u64::from_str_radix(parameter.as_str()?.strip_prefix("0x")?, 16).ok()
}

/// The first and last block of an `eth_getLogs`.
pub(crate) fn log_range(method: &str, parameters: &Value) -> Option<(u64, u64)> {
    let filter = Some(&parameters[0]).filter(|_| method == "eth_getLogs")?;
    Some((block_number(&filter["fromBlock"])?, block_number(&filter["toBlock"])?))
}

/// The rule of a free plan, which allows 10 blocks for each `eth_getLogs`.
pub(crate) fn ten_blocks(method: &str, parameters: &Value) -> Option<Result<Value, &'static str>> {
    let (from, to) = log_range(method, parameters)?;
    (to - from >= 10)
        .then_some(Err("you can make eth_getLogs requests with up to a 10 block range"))
}

async fn pass(State(relay): State<Relay>, request: Request) -> Response {
    let call = relay.calls.fetch_add(1, Ordering::SeqCst);
    let (parts, body) = request.into_parts();
    let billing = parts.headers.get(BILLING_HEADER).map(|value| value.to_str().unwrap().to_owned());
    relay.billing_headers.lock().unwrap().extend(billing);
    relay.header_names.lock().unwrap().extend(parts.headers.keys().map(ToString::to_string));
    if relay.stalled.lock().unwrap().is_some_and(|part| parts.uri.path().contains(part)) {
        return std::future::pending().await;
    }
    let target = relay.targets.lock().unwrap().iter().cycle().nth(call % 64).cloned();
    let diverted = relay.diverted.lock().unwrap().clone();
    let diverted = diverted.filter(|(part, _)| parts.uri.path().contains(part));
    let target = diverted.map(|(_, url)| url).or(target);
    let refused = relay.refused.lock().unwrap().is_some_and(|part| parts.uri.path().contains(part));
    let (target, method) = (target.filter(|_| !refused), parts.method.as_str().to_lowercase());
    let (Some(target), Ok(body)) = (target, to_bytes(body, usize::MAX).await) else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    let (url, request_body) =
        (format!("{target}{}", parts.uri), String::from_utf8_lossy(&body).into());
    let Ok(response) =
        relay.http.request(parts.method, url).headers(parts.headers).body(body).send().await
    else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    let (status, mut headers) = (response.status(), response.headers().clone());
    headers.remove("content-length");
    headers.remove("transfer-encoding");
    if relay.hook.lock().unwrap().is_none() {
        return (status, headers, Body::from_stream(response.bytes_stream())).into_response();
    }
    let (path, body) = (parts.uri.path().into(), response.text().await.unwrap());
    let mut relayed = Relayed { method, path, request_body, status, headers, body, lost: false };
    if let Some(hook) = relay.hook.lock().unwrap().as_mut() {
        hook(&mut relayed);
    }
    let body = match relayed.lost {
        true => Body::from_stream(futures::stream::iter([Err::<String, _>(
            std::io::Error::other("lost"),
        )])),
        false => relayed.body.into(),
    };
    (relayed.status, relayed.headers, body).into_response()
}
