//! Talks to a service's model servers.

mod adapter;
mod fields;
mod launch;
mod upstream;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub(crate) use adapter::Adapter;
use bytes::Bytes;
pub(crate) use fields::{Fields, ShownUsage, unmeterable};
use infertab_bindings::{platform, root_cause};
use infertab_protocol::{Fault, FaultCode, Request, Route};
pub(crate) use launch::Supervisor;
use reqwest::{Response, header::CONTENT_TYPE};
pub(crate) use upstream::Upstream;

use crate::{Error, config::Service};

const SILENCE: Duration = Duration::from_secs(600);
const MAX_RESPONSE: usize = 256 << 20;

/// All the servers of one service.
pub(crate) struct Engine {
    pub(crate) upstreams: Vec<Arc<Upstream>>,
}

/// Every server of the provider. Services that share one also share its checks and its load.
pub(crate) struct Servers {
    http: reqwest::Client,
    /// By URL and key.
    pub(crate) known: HashMap<(String, Option<String>), Arc<Upstream>>,
}

impl Servers {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self { http: platform::http_client(SILENCE)?, known: HashMap::new() })
    }
}

pub(crate) enum Output {
    Whole(Vec<u8>),
    Stream(Stream),
}

/// Dropping it hangs up, which cancels the request.
pub(crate) struct Stream {
    first: Option<Bytes>,
    response: Response,
    _load: Arc<()>,
}

enum Failure {
    /// The server is gone.
    Unreachable(reqwest::Error),
    /// Another server might do better.
    Server(Fault),
    /// The request is at fault.
    Request(Fault),
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::Unreachable(error)
    }
}

impl Engine {
    /// Checks each server once, and starts those that the service launches, with room for `adapters`.
    pub(crate) async fn start(
        service: &Service,
        adapters: bool,
        servers: &mut Servers,
    ) -> Result<(Self, Vec<Supervisor>), Error> {
        let key = service
            .engine_key_env
            .as_ref()
            .map(|name| std::env::var(name).map_err(|_| Error::EngineKey(name.clone())));
        let key = key.transpose()?;
        let launched =
            service.launches.iter().map(|launch| format!("http://127.0.0.1:{}/v1", launch.port));
        let urls = launched.chain(service.engine_urls.iter().map(ToString::to_string));
        let Servers { http, known } = servers;
        let upstream = |url: String| {
            let new = || Arc::new(Upstream::new(http.clone(), &url, key.clone()));
            known.entry((url.clone(), key.clone())).or_insert_with(new).clone()
        };
        let upstreams: Vec<_> = urls.map(upstream).collect();
        futures::future::join_all(upstreams.iter().map(|upstream| upstream.check())).await;
        let supervisors = service.launches.iter().zip(&upstreams).map(|(launch, upstream)| {
            Supervisor::start(service, launch, adapters, upstream.clone())
        });
        let supervisors = supervisors.collect::<Result<_, _>>()?;
        Ok((Self { upstreams }, supervisors))
    }

    pub(crate) fn healthy(&self) -> usize {
        self.upstreams.iter().filter(|upstream| upstream.is_healthy()).count()
    }

    /// The body to send, or a refusal when the engine could not say what it used.
    pub(crate) fn prepare(
        &self,
        body: &[u8],
        request: &Request,
        model: &str,
    ) -> Result<(Bytes, ShownUsage), Fault> {
        let llama_cpp = self.upstreams.iter().any(|upstream| upstream.is_llama_cpp());
        fields::prepare(body, request, model, llama_cpp).map(|(body, shown)| (body.into(), shown))
    }

    /// Tries the servers, the healthy and least busy first, until one has begun to answer.
    pub(crate) async fn call(
        &self,
        route: Route,
        body: Bytes,
        adapter: Option<&Adapter>,
    ) -> Result<Output, Fault> {
        let mut order: Vec<&Arc<Upstream>> = self.upstreams.iter().collect();
        order.sort_by_cached_key(|upstream| {
            (!upstream.is_healthy(), Arc::strong_count(&upstream.load))
        });
        let mut fault = None;
        for upstream in order {
            match call(upstream, route, body.clone(), adapter).await {
                Ok(output) => return Ok(output),
                Err(Failure::Request(fault)) => return Err(fault),
                Err(Failure::Server(refusal)) => fault = Some(refusal),
                Err(Failure::Unreachable(error)) => {
                    upstream.set_healthy(false);
                    fault = fault.or(Some(unreachable(&error)));
                }
            }
        }
        Err(fault.unwrap_or_else(|| failure("there is none")))
    }
}

async fn call(
    upstream: &Upstream,
    route: Route,
    body: Bytes,
    adapter: Option<&Adapter>,
) -> Result<Output, Failure> {
    let load = upstream.load.clone();
    if adapter.is_some() && upstream.is_llama_cpp() {
        return Err(Failure::Server(adapter::unsupported()));
    }
    let send = || {
        upstream
            .post(route.path())
            .header(CONTENT_TYPE, "application/json")
            .body(body.clone())
            .send()
    };
    let mut response = send().await?;
    // An engine forgets its adapters when it restarts.
    if let Some(adapter) = adapter.filter(|_| response.status() == 404) {
        adapter.load_on(upstream).await?;
        response = send().await?;
    }
    let status = response.status();
    let is_stream = response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
    if status.is_success() && is_stream {
        let first = response.chunk().await?.ok_or_else(|| Failure::Server(ended_early()))?;
        return Ok(Output::Stream(Stream { first: Some(first), response, _load: load }));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_RESPONSE {
            return Err(Failure::Request(failure(&format!(
                "its response is larger than {} MiB",
                MAX_RESPONSE >> 20
            ))));
        }
    }
    if status.is_success() {
        return Ok(Output::Whole(body));
    }
    // The engine's words can quote the prompt, so they go to the customer and not to the log.
    tracing::warn!(engine = upstream.origin, %status, "the engine refused a request");
    Err(match status.as_u16() {
        401 | 403 => Failure::Server(failure("it refused the provider's key")),
        status @ (400 | 413 | 422) => Failure::Request(refusal(status, &body)),
        status => Failure::Server(refusal(status, &body)),
    })
}

impl Stream {
    /// The next bytes. A stream is read only until `[DONE]`, so its end is a failure.
    pub(crate) async fn next(&mut self) -> Result<Bytes, Fault> {
        match self.first.take() {
            Some(first) => Ok(first),
            None => self
                .response
                .chunk()
                .await
                .map_err(|error| unreachable(&error))?
                .ok_or_else(ended_early),
        }
    }
}

/// An engine's own error. One that the customer can act on keeps its status.
pub(crate) fn refusal(status: u16, body: &[u8]) -> Fault {
    let mut fault = failure(&Fault::from_response(status, body).message);
    if matches!(status, 400 | 413 | 422 | 429) {
        fault.status = status;
    }
    fault
}

fn unreachable(error: &reqwest::Error) -> Fault {
    tracing::error!(cause = root_cause(error), "no reply from the engine");
    failure("it did not answer")
}

fn ended_early() -> Fault {
    failure("its stream ended early")
}

pub(crate) fn failure(reason: &str) -> Fault {
    Fault::new(
        FaultCode::EngineError,
        format!("the engine failed, and nothing was charged: {reason}"),
    )
}
