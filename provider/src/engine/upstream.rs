//! One model server, and whether it is well.

use std::{
    collections::BTreeMap,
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

use super::{
    access::{self, Access},
    facts::{Facts, Kind},
};

const CHECK_EVERY: Duration = Duration::from_secs(2);
pub(super) const CHECK_LIMIT: Duration = Duration::from_secs(5);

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
    /// For the model of each service that uses it.
    access: Mutex<BTreeMap<String, Access>>,
    /// Whether a sale was refused for its key or its model since the last check.
    in_doubt: AtomicBool,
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
            access: Mutex::default(),
            in_doubt: false.into(),
        }
    }

    pub(super) fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, format!("{}/{path}", self.url))
    }

    /// The URL of a route that lies beside `/v1`.
    fn beside(&self, path: &str) -> String {
        format!("{}/{path}", self.url.strip_suffix("/v1").unwrap_or(&self.url))
    }

    /// Null when the reply is no JSON, or an error other than a refusal of the key.
    async fn ask(request: RequestBuilder) -> reqwest::Result<Value> {
        match request.timeout(CHECK_LIMIT).send().await?.error_for_status() {
            Ok(response) => Ok(response.json().await.unwrap_or_default()),
            Err(error) if refuses_key(&error) => Err(error),
            Err(_) => Ok(Value::Null),
        }
    }

    pub(super) async fn models(&self) -> reqwest::Result<Value> {
        Self::ask(self.request(Method::GET, format!("{}/models", self.url))).await
    }

    /// What the server says of itself now, if it has a list of models.
    pub(super) async fn ask_facts(&self) -> reqwest::Result<Option<Facts>> {
        let Some(mut facts) = Facts::of_models(self.models().await?) else { return Ok(None) };
        // llama.cpp lists its models to anyone, and wants the key here.
        if facts.kind() == Kind::LlamaCpp {
            match Self::ask(self.request(Method::GET, self.beside("props"))).await {
                Err(error) if refuses_key(&error) => facts.is_locked = true,
                props => facts.add_props(&props?),
            }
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

    fn access(&self) -> MutexGuard<'_, BTreeMap<String, Access>> {
        self.access.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has the checks also look for `model`.
    pub(super) fn expect(&self, model: &str) {
        self.access().entry(model.into()).or_insert(Access::Listed);
    }

    /// Why a sale of `model` would fail here.
    pub(super) fn obstacle(&self, model: &str) -> Option<&'static str> {
        match self.is_healthy() {
            true => self.access().get(model)?.obstacle(),
            false => Some("is down"),
        }
    }

    pub(super) fn doubt(&self) {
        self.in_doubt.store(true, Relaxed);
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
        if healthy {
            self.check_access().await;
        }
        self.set_healthy(healthy);
        healthy
    }

    /// A list that names the model settles it, unless a request has failed. Otherwise a request does.
    async fn check_access(&self) {
        let names = || self.facts().as_ref().map(Facts::names).unwrap_or_default();
        let (before, asked) = (names(), self.ask_facts().await);
        let is_locked = match &asked {
            Ok(facts) => facts.as_ref().is_some_and(|facts| facts.is_locked),
            Err(error) => refuses_key(error),
        };
        if let Ok(Some(facts)) = asked {
            *self.facts() = Some(facts);
        }
        let (listed, in_doubt) = (names(), self.in_doubt.swap(false, Relaxed));
        let models = self.access().clone();
        for (model, last) in models {
            let is_listed =
                !is_locked && self.facts().as_ref().is_some_and(|facts| facts.lists(&model));
            let is_settled = !in_doubt && last.obstacle().is_none();
            let is_unchanged = last == Access::Tried && self.is_healthy() && listed == before;
            let tried = match is_settled && (is_listed || is_unchanged) {
                true => Some(Access::Tried),
                false => {
                    access::try_model(|path| self.post(path).timeout(CHECK_LIMIT), &model).await
                }
            };
            let access = match tried {
                Some(Access::Tried) if is_listed => Access::Listed,
                tried => tried.unwrap_or(last),
            };
            if access != last {
                access.log(&self.origin, &model, &listed);
            }
            self.access().insert(model, access);
        }
    }

    pub(crate) async fn keep_checking(&self) {
        loop {
            sleep(CHECK_EVERY).await;
            self.check().await;
        }
    }
}

fn refuses_key(error: &reqwest::Error) -> bool {
    error.status().is_some_and(|status| matches!(status.as_u16(), 401 | 403))
}
