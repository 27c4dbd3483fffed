//! Talks to a service's model servers.

mod access;
mod adapter;
mod cache;
mod call;
mod errors;
mod facts;
mod fields;
mod history;
mod launch;
mod prepare;
mod probe;
pub(crate) mod process;
mod room;
mod rules;
mod upstream;
mod weight;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub(crate) use adapter::Adapter;
use bytes::Bytes;
pub(crate) use cache::Caching;
use call::{Call, Failure};
pub(crate) use call::{Output, Stream};
pub(crate) use errors::{ended_early, error_in_answer, failure, reason_of};
pub(crate) use fields::Fields;
use history::History;
pub(crate) use history::Prefixes;
use infertab_bindings::platform;
use infertab_protocol::{Fault, ModelCard, Request, Route};
pub(crate) use launch::Supervisor;
use prepare::Target;
pub(crate) use prepare::{Prepared, ShownUsage, unmeterable};
pub use probe::{engine_models, engine_obstacle, probe_engine};
pub(crate) use upstream::Upstream;
pub(crate) use weight::check_weight;

use crate::{
    Error,
    config::{Limits, Service, seconds},
};

/// All the servers of one service.
pub(crate) struct Engine {
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    model: String,
    /// What the provider's file says of the model.
    configured: ModelCard,
    silence: Duration,
    history: History,
}

/// Every server of the provider. Services that share one also share its checks and its load.
pub(crate) struct Servers {
    http: reqwest::Client,
    silence: Duration,
    /// By URL and key.
    pub(crate) known: HashMap<(String, Option<String>), Arc<Upstream>>,
}

impl Servers {
    pub(crate) fn new(limits: &Limits) -> Result<Self, Error> {
        let silence = seconds(limits.engine_silence_seconds);
        Ok(Self { http: platform::http_client(silence)?, silence, known: HashMap::new() })
    }
}

impl Engine {
    /// Checks each server once, and starts those that the service launches, with room for `adapters`.
    pub(crate) async fn start(
        service: &Service,
        adapters: bool,
        servers: &mut Servers,
    ) -> Result<(Self, Vec<Supervisor>), Error> {
        let engine = Self::connect(service, servers).await?;
        let supervisors =
            service.launches.iter().zip(&engine.upstreams).map(|(launch, upstream)| {
                Supervisor::start(service, launch, adapters, upstream.clone())
            });
        supervisors.collect::<Result<_, _>>().map(|supervisors| (engine, supervisors))
    }

    async fn connect(service: &Service, servers: &mut Servers) -> Result<Self, Error> {
        let key = service
            .engine_key_env
            .as_ref()
            .map(|name| std::env::var(name).map_err(|_| Error::EngineKey(name.clone())));
        let key = key.transpose()?;
        let launched =
            service.launches.iter().map(|launch| format!("http://127.0.0.1:{}/v1", launch.port));
        let urls = launched.chain(service.engine_urls.iter().map(ToString::to_string));
        let Servers { http, silence, known } = servers;
        let upstream = |url: String| {
            let new = || Arc::new(Upstream::new(http.clone(), &url, key.clone()));
            known.entry((url.clone(), key.clone())).or_insert_with(new).clone()
        };
        let upstreams: Vec<_> = urls.map(upstream).collect();
        upstreams.iter().for_each(|upstream| upstream.expect(&service.model));
        futures::future::join_all(upstreams.iter().map(|upstream| upstream.check())).await;
        let (model, configured) = (service.model.clone(), service.card());
        let history = History::default();
        Ok(Self { upstreams, model, configured, silence: *silence, history })
    }

    /// How many servers are up, take the key and have the model.
    pub(crate) fn healthy(&self) -> usize {
        self.upstreams.iter().filter(|upstream| upstream.obstacle(&self.model).is_none()).count()
    }

    /// Why the first server would fail a sale, when all would.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        let obstacles = self.upstreams.iter().map(|upstream| upstream.obstacle(&self.model));
        obstacles.reduce(|first, next| next.and(first)).unwrap_or(Some("is down"))
    }

    /// What the servers said of the model at their last checks.
    pub(crate) fn card(&self) -> ModelCard {
        let cards = self.upstreams.iter().filter_map(|upstream| upstream.card(&self.model));
        facts::combine(&cards.collect::<Vec<_>>(), self.configured)
    }

    fn context_of(&self, upstream: &Upstream) -> Option<u64> {
        upstream.card(&self.model)?.context_length
    }

    /// The body to send, or a refusal of what could not be billed.
    pub(crate) fn prepare(
        &self,
        fields: Fields,
        request: &Request,
        model: &str,
    ) -> Result<Prepared, Fault> {
        let target = |upstream: &Arc<Upstream>| Target {
            kind: upstream.kind(),
            context: self.context_of(upstream),
        };
        let targets: Vec<_> = self.upstreams.iter().map(target).collect();
        prepare::prepare(fields, request, model, &targets)
    }

    /// Tries the servers, the healthy and least busy first, until one has taken the request.
    pub(crate) async fn call(
        &self,
        route: Route,
        body: Bytes,
        adapter: Option<&Adapter>,
    ) -> Result<Output, Fault> {
        let mut order: Vec<&Arc<Upstream>> = self.upstreams.iter().collect();
        order.sort_by_cached_key(|upstream| {
            (upstream.obstacle(&self.model).is_some(), Arc::strong_count(&upstream.load))
        });
        let largest = order.iter().filter_map(|upstream| self.context_of(upstream)).max();
        let (mut fault, mut needs_largest) = (None::<Fault>, false);
        for upstream in order {
            let is_smaller = self.context_of(upstream).is_some_and(|own| Some(own) < largest);
            if needs_largest && is_smaller {
                continue;
            }
            let call = Call { upstream, route, adapter, silence: self.silence };
            match call.run(body.clone()).await {
                Ok(output) => return Ok(output),
                // The card promises the largest context.
                Err(Failure::Final(overflow)) if is_smaller && overflow.is_context_overflow() => {
                    (fault, needs_largest) = (fault.or(Some(overflow)), true);
                }
                Err(Failure::Final(fault)) => return Err(fault),
                Err(Failure::Unserved(refusal)) => fault = fault.or(Some(refusal)),
            }
        }
        Err(fault.unwrap_or_else(|| failure("there is none")))
    }
}
