//! Stands between two real parties, to count, drop or alter what passes.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering},
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};

/// A response on its way back.
pub(crate) struct Relayed {
    pub(crate) path: String,
    pub(crate) request_headers: HeaderMap,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
    pub(crate) lost: bool,
}

type Hook = Box<dyn FnMut(&mut Relayed) + Send>;

#[derive(Clone, Default)]
pub(crate) struct Relay {
    pub(crate) url: String,
    http: reqwest::Client,
    target: Arc<Mutex<String>>,
    hook: Arc<Mutex<Option<Hook>>>,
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
        *self.target.lock().unwrap() = url.into();
    }

    pub(crate) fn alter(&self, hook: impl FnMut(&mut Relayed) + Send + 'static) {
        *self.hook.lock().unwrap() = Some(Box::new(hook));
    }

    pub(crate) fn behave(&self) {
        *self.hook.lock().unwrap() = None;
    }

    pub(crate) fn calls(&self) -> usize {
        self.calls.load(Ordering::SeqCst)
    }
}

async fn pass(State(relay): State<Relay>, request: Request) -> Response {
    relay.calls.fetch_add(1, Ordering::SeqCst);
    let (parts, body) = request.into_parts();
    let url = format!("{}{}", relay.target.lock().unwrap(), parts.uri);
    let body = to_bytes(body, usize::MAX).await.unwrap();
    let Ok(response) = relay
        .http
        .request(parts.method, url)
        .headers(parts.headers.clone())
        .body(body)
        .send()
        .await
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
    let mut relayed =
        Relayed { path, request_headers: parts.headers, status, headers, body, lost: false };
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
