//! One model server, and whether it is well.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use tokio::time::sleep;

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
    llama_cpp: AtomicBool,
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
            llama_cpp: false.into(),
        }
    }

    pub(super) fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, format!("{}/{path}", self.url))
    }

    pub(super) async fn models(&self) -> reqwest::Result<Value> {
        let response = self
            .request(Method::GET, format!("{}/models", self.url))
            .timeout(CHECK_LIMIT)
            .send()
            .await?;
        Ok(response.json().await.unwrap_or_default())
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

    pub(super) fn is_llama_cpp(&self) -> bool {
        self.llama_cpp.load(Relaxed)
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
        let get = |url| self.request(Method::GET, url).timeout(CHECK_LIMIT).send();
        let health =
            get(format!("{}/health", self.url.strip_suffix("/v1").unwrap_or(&self.url))).await;
        let healthy = health.is_ok_and(|response| !response.status().is_server_error());
        if healthy
            && !self.is_healthy()
            && let Ok(models) = self.models().await
        {
            self.llama_cpp.store(models["data"][0]["owned_by"] == "llamacpp", Relaxed);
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
