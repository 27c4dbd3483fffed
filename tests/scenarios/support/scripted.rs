//! An engine that a test scripts: what it lists, and how it answers each request.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    body::Body,
    http::Uri,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures::{StreamExt, stream};
use infertab_broker::{Broker, Receipt, Reply, Route};
use serde_json::{Value, json};

use super::World;

#[derive(Clone)]
pub(crate) struct Scripted {
    pub(crate) url: String,
    /// Its entry in `/v1/models`.
    pub(crate) model: Arc<Mutex<Value>>,
    asked: Arc<Mutex<Vec<Value>>>,
}

impl Scripted {
    /// `answer` gets the path and the body of each POST.
    pub(crate) async fn start(
        model: Value,
        answer: impl Fn(&str, &Value) -> Response + Clone + Send + Sync + 'static,
    ) -> Self {
        let (model, asked) = (Arc::new(Mutex::new(model)), Arc::<Mutex<Vec<Value>>>::default());
        let (listed, log) = (model.clone(), asked.clone());
        let list = async move || Json(json!({"data": [*listed.lock().unwrap()]}));
        let respond = async move |uri: Uri, Json(body): Json<Value>| {
            log.lock().unwrap().extend(uri.path().starts_with("/v1").then(|| body.clone()));
            answer(uri.path(), &body)
        };
        let router = Router::new().route("/v1/models", get(list)).fallback(post(respond));
        Self { url: format!("{}/v1", super::serve(router).await), model, asked }
    }

    /// The requests for an answer since the last call.
    pub(crate) fn take_requests(&self) -> Vec<Value> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }
}

const EVENTS: [(&str, &str); 1] = [("content-type", "text/event-stream")];

fn encode(chunks: impl IntoIterator<Item = Value>) -> String {
    chunks.into_iter().map(|chunk| format!("data: {chunk}\n\n")).collect()
}

/// A whole stream.
pub(crate) fn finished(chunks: impl IntoIterator<Item = Value>) -> Response {
    (EVENTS, encode(chunks) + "data: [DONE]\n\n").into_response()
}

/// A stream that stays open after these.
pub(crate) fn stalled(chunks: impl IntoIterator<Item = Value>) -> Response {
    let start = stream::iter([Ok::<_, Infallible>(encode(chunks))]);
    (EVENTS, Body::from_stream(start.chain(stream::pending()))).into_response()
}

impl World {
    /// The receipt of a stream that `user` drops after so many `chunks`.
    pub(crate) async fn drop_after(
        &self,
        user: &Broker,
        route: Route,
        body: &Value,
        chunks: u32,
    ) -> Receipt {
        let reply =
            user.inference().send(self.provider, "chat", route, body.to_string().as_bytes()).await;
        let Reply::Stream(mut events, settlement) = reply.unwrap() else { panic!("no stream") };
        for _ in 0..chunks {
            events.next().await.unwrap().unwrap();
        }
        drop(events);
        settlement.receipt().await.unwrap()
    }

    /// With these engines for its service, and `more` at the end of the provider's file.
    pub(crate) async fn on_engines(urls: &[&str], more: &str) -> Self {
        let mut world = Self::idle("1").await;
        world.toml += more;
        let own = json!(world.engine.url).to_string();
        world.reconfigure(&own, &json!(urls).to_string()).await;
        world
    }
}
