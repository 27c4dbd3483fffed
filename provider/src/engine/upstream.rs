//! One model server, and whether it is well.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use infertab_protocol::ModelCard;
use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use tokio::time::sleep;

use super::facts::{Facts, Kind};

const CHECK_EVERY: Duration = Duration::from_secs(2);
const CHECK_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Upstream {
    http: reqwest::Client,
    url: String,
    key: Option<String>,
    /// For logs: the URL may hold a password.
    pub(super) origin: String,
    /// Each request in flight holds a clone.
    pub(super) load: Arc<()>,
    healthy: AtomicBool,
    /// From the last check that got any.
    facts: Mutex<Option<Facts>>,
}

impl Upstream {
    pub(super) fn new(http: reqwest::Client, url: &str, key: Option<String>) -> Self {
        let origin =
            url.parse().map(|url: url::Url| url.origin().ascii_serialization()).unwrap_or_default();
        Self {
            http,
            url: url.trim_end_matches('/').into(),
            key,
            origin,
            load: Arc::default(),
            healthy: false.into(),
            facts: Mutex::default(),
        }
    }

    pub(super) fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, format!("{}/{path}", self.url))
    }

    /// The URL of a route that lies beside `/v1`.
    fn beside(&self, path: &str) -> String {
        format!("{}/{path}", self.url.strip_suffix("/v1").unwrap_or(&self.url))
    }

    /// Null when the reply is an error or no JSON.
    async fn ask(request: RequestBuilder) -> reqwest::Result<Value> {
        Ok(match request.timeout(CHECK_LIMIT).send().await?.error_for_status() {
            Ok(response) => response.json().await.unwrap_or_default(),
            Err(_) => Value::Null,
        })
    }

    pub(super) async fn models(&self) -> reqwest::Result<Value> {
        Self::ask(self.request(Method::GET, format!("{}/models", self.url))).await
    }

    /// What the server says of itself now, if it lists any models.
    pub(super) async fn ask_facts(&self) -> reqwest::Result<Option<Facts>> {
        let Some(mut facts) = Facts::of_models(self.models().await?) else { return Ok(None) };
        if facts.kind() == Kind::LlamaCpp {
            facts.add_props(&Self::ask(self.request(Method::GET, self.beside("props"))).await?);
        }
        Ok(Some(facts))
    }

    /// vLLM's count of the tokens in a request's prompt.
    pub(super) async fn count_prompt(&self, body: bytes::Bytes) -> Option<u64> {
        let request = self.request(Method::POST, self.beside("tokenize"));
        let request = request.header(reqwest::header::CONTENT_TYPE, "application/json").body(body);
        Self::ask(request).await.ok()?["count"].as_u64()
    }

    fn request(&self, method: Method, url: String) -> RequestBuilder {
        let request = self.http.request(method, url);
        match &self.key {
            Some(key) => request.bearer_auth(key),
            None => request,
        }
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.healthy.load(Relaxed)
    }

    fn facts(&self) -> MutexGuard<'_, Option<Facts>> {
        self.facts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn kind(&self) -> Kind {
        self.facts().as_ref().map_or(Kind::Other, Facts::kind)
    }

    /// `None` until the server has listed its models.
    pub(super) fn card(&self, model: &str) -> Option<ModelCard> {
        self.facts().as_ref().map(|facts| facts.card(model))
    }

    pub(super) fn set_healthy(&self, healthy: bool) {
        match (self.healthy.swap(healthy, Relaxed), healthy) {
            (false, true) => tracing::info!(engine = self.origin, "an engine is up"),
            (true, false) => tracing::warn!(engine = self.origin, "an engine is down"),
            _ => {}
        }
    }

    /// vLLM and llama.cpp answer `/health` with a 5xx while they cannot serve. A server without
    /// that route counts as well if it answers at all.
    pub(super) async fn check(&self) -> bool {
        let health = self.request(Method::GET, self.beside("health")).timeout(CHECK_LIMIT);
        let healthy = health.send().await.is_ok_and(|reply| !reply.status().is_server_error());
        // Each time, since a restart with another context can fall between two checks.
        if healthy && let Ok(Some(facts)) = self.ask_facts().await {
            *self.facts() = Some(facts);
        }
        self.set_healthy(healthy);
        healthy
    }

    pub(crate) async fn keep_checking(&self) {
        loop {
            sleep(CHECK_EVERY).await;
            self.check().await;
        }
    }
}
