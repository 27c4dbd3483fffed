//! An engine that a test scripts: what it lists, and how it answers each request.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    http::Uri,
    response::Response,
    routing::{get, post},
};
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

impl World {
    /// With these engines for its service, and `more` at the end of the provider's file.
    pub(crate) async fn on_engines(urls: &[&str], more: &str) -> Self {
        let mut world = Self::idle("1").await;
        world.toml += more;
        let own = json!(world.engine.url).to_string();
        world.reconfigure(&own, &json!(urls).to_string()).await;
        world
    }
}
