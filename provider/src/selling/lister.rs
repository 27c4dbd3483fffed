//! Keeps a service off the chain until a buyer could reach and use it.
//!
//! A listing that is there already stays, so that a restart costs no gas while an engine loads.
//! Buyers ask a gateway whether it is ready before they move money.

use std::{
    collections::BTreeMap,
    sync::{Arc, PoisonError},
    time::Duration,
};

use infertab_bindings::{Wallet, platform::http_client, root_cause};
use infertab_protocol::Address;
use serde_json::{Value, json};
use tokio::{net::TcpListener, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{
    door::{self, listener},
    gateway::Gateway,
};
use crate::{
    Error,
    chain::listing::{self, Wanted},
};

const VISIT_TIME: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const MOST_BYTES: usize = 4096;

/// What is checked before a service is listed.
#[derive(Default)]
pub(crate) struct Checks {
    pub(crate) engines: bool,
    /// The services whose URL must lead to this provider.
    pub(crate) urls: Vec<String>,
}

pub(crate) struct Lister {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) wallet: Arc<dyn Wallet>,
    pub(crate) checks: Checks,
}

/// Fails, with what to do about it, unless a gateway of `provider` says at a service's `url` that
/// it is ready. One of an earlier release does not name its provider.
pub async fn visit(http: &reqwest::Client, url: &str, provider: Address) -> Result<(), String> {
    let unreachable = |error: reqwest::Error| {
        format!(
            "{url} cannot be reached from here ({}). Check `public_url`, its DNS name, its certificate and the firewall",
            root_cause(&error)
        )
    };
    let reply = http.get(format!("{url}/ready")).timeout(VISIT_TIME).send().await;
    let (mut reply, mut body) = (reply.map_err(unreachable)?, Vec::new());
    while body.len() < MOST_BYTES
        && let Some(piece) = reply.chunk().await.map_err(unreachable)?
    {
        body.extend(piece);
    }
    let (status, said) =
        (reply.status(), serde_json::from_slice::<Value>(&body).unwrap_or_default());
    match said["ready"] == true && [json!(provider), Value::Null].contains(&said["provider"]) {
        true => Ok(()),
        false => Err(format!(
            "{url}/ready answers {status}, and not as this provider's gateway does when it is ready. Check `public_url`, and where the proxy in front sends it"
        )),
    }
}

impl Lister {
    /// Brings the chain in line with all that passes the checks. True if that is everything.
    /// `unopened` is the gateway's socket, while nothing else answers on it.
    pub(crate) async fn list(&self, unopened: Option<&Arc<TcpListener>>) -> Result<bool, Error> {
        let (gateway, withheld) = (&self.gateway, self.obstacles(unopened).await?);
        let offers = gateway.services.values().map(|on_sale| on_sale.offer.clone());
        let offers: Vec<_> = offers.filter(|offer| !withheld.contains_key(&offer.name)).collect();
        let tuning = gateway.tuning_service.as_ref().map(|service| &service.offer);
        let tuning = tuning.filter(|offer| !withheld.contains_key(&offer.name));
        let untouched: Vec<_> = withheld.keys().map(String::as_str).collect();
        let signer = Some(gateway.signer.address());
        let wanted = Wanted { signer, offers: &offers, tuning, untouched: &untouched };
        listing::publish(&gateway.admission.accounts, &*self.wallet, &wanted).await?;

        let mut known = gateway.withheld.lock().unwrap_or_else(PoisonError::into_inner);
        for (service, why) in withheld.iter().filter(|(name, why)| known.get(*name) != Some(why)) {
            tracing::warn!(service, "not listed yet, because {why}");
        }
        *known = withheld;
        Ok(known.is_empty())
    }

    /// Tries again until everything is listed.
    pub(crate) async fn keep_listing(self) {
        let mut pause = FIRST_PAUSE;
        loop {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause + FIRST_PAUSE / 2);
            match self.list(None).await {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) => tracing::error!(%error, "cannot list the services"),
            }
        }
    }

    /// Why each service that is new or changed could not be used.
    async fn obstacles(
        &self,
        unopened: Option<&Arc<TcpListener>>,
    ) -> Result<BTreeMap<String, String>, Error> {
        let (gateway, mut found) = (&self.gateway, BTreeMap::new());
        let (chain, provider) =
            (&gateway.admission.accounts.chain, gateway.admission.accounts.provider);
        let (mut new_urls, mut listed) = (Vec::new(), None);
        for (name, on_sale) in &gateway.services {
            let obstacle = on_sale.engine.obstacle().filter(|_| self.checks.engines);
            if obstacle.is_none() && !self.checks.urls.contains(name) {
                continue;
            }
            let listed = match &mut listed {
                Some(listed) => listed,
                None => listed.insert(chain.services(Some(provider)).await?),
            };
            if listed.iter().any(|old| old.offer == on_sale.offer) {
                continue;
            }
            if let Some(obstacle) = obstacle {
                found.insert(name.clone(), format!("its engine {obstacle}"));
            } else if listed.iter().all(|old| old.offer.url != on_sale.offer.url) {
                new_urls.push((name, &on_sale.offer.url));
            }
        }
        if let Some(offer) = gateway.tuning_service.as_ref().map(|service| &service.offer)
            && self.checks.urls.contains(&offer.name)
            && chain
                .tuning_services(Some(provider))
                .await?
                .iter()
                .all(|old| old.offer.url != offer.url)
        {
            new_urls.push((&offer.name, &offer.url));
        }
        if !new_urls.is_empty() {
            let http = http_client(VISIT_TIME)?;
            let visited = CancellationToken::new();
            let _until_visited = visited.clone().drop_guard();
            if let Some(socket) = unopened {
                let routes = door::http::readiness(gateway.clone());
                tokio::spawn(listener::serve(socket.clone(), routes, gateway.limits, visited));
            }
            let visits = new_urls.iter().map(|(_, url)| visit(&http, url, provider));
            for ((name, _), visited) in new_urls.iter().zip(futures::future::join_all(visits).await)
            {
                let hint = "If only this machine cannot reach it, set `check_public_url = false`";
                found.extend(visited.err().map(|why| ((*name).clone(), format!("{why}. {hint}"))));
            }
        }
        Ok(found)
    }
}
