mod accept;
mod attempt;
mod body;
mod cards;
#[cfg(feature = "routing")]
mod carried;
mod delivery;
mod exchange;
mod flow;
mod grants;
mod headers;
mod in_flight;
mod leaving;
mod payment;
mod recovery;
mod relaying;
mod remedies;
mod send_options;
mod setup;
mod stream;
mod wallet_top_up;

use std::sync::Arc;

pub(crate) use body::{Body, Prompt};
pub(crate) use cards::Cards;
#[cfg(feature = "routing")]
pub use carried::Carried;
pub(crate) use delivery::Undelivered;
pub use exchange::Reply;
pub use grants::GrantSummary;
pub use headers::{HeaderOptions, Headers};
pub(crate) use in_flight::InFlight;
use infertab_protocol::{Address, Service};
pub use leaving::Departure;
pub use payment::Verdict;
pub(crate) use send_options::{Reason, Recount, RelayFee, SendOptions, Signing, VoucherLog};
use serde::Serialize;
pub use stream::{Events, Settlement};

use crate::{
    Error,
    attestation::{Attested, Policy},
    shared::Shared,
};

/// Lists inference services, and pays for their answers.
///
/// With an HTTP client of your own, call [`request_headers`](Self::request_headers) before each
/// request and [`process_response`](Self::process_response) after it. [`send`](Self::send) and the
/// managed client do all three steps.
#[derive(Clone)]
pub struct Inference(pub(crate) Arc<Shared>);

/// What an OpenAI client needs to call a service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Metadata {
    /// The base URL.
    pub endpoint: String,
    /// The value of `model`.
    pub model: String,
}

impl Inference {
    /// Every service on the chain. It needs no wallet.
    pub async fn services(&self) -> Result<Vec<Service>, Error> {
        Ok(self.0.chain.services(None).await?)
    }

    /// A service's endpoint and model, fresh from the chain. It needs no wallet.
    pub async fn service_metadata(
        &self,
        provider: Address,
        service: &str,
    ) -> Result<Metadata, Error> {
        let offer = self.0.chain.service(provider, service).await?.offer;
        // The next header must be for the offer that the caller has just seen.
        if self.0.wallet().is_ok() {
            let changed = self
                .0
                .tab(provider)
                .await?
                .tab()
                .services
                .get(service)
                .is_some_and(|known| known.offer != offer);
            if changed {
                self.refresh(provider).await?;
            }
        }
        Ok(Metadata { endpoint: offer.url, model: offer.model })
    }

    /// Fails unless the service's gateway replies that it can serve now. It needs no wallet. A
    /// request asks this by itself before it moves any money.
    pub async fn probe(&self, provider: Address, service: &str) -> Result<(), Error> {
        let offer = self.0.chain.service(provider, service).await?.offer;
        self.0.endpoint(&offer.url)?.ready(provider).await
    }

    /// Checks a fresh quote for a service's listed signer. It needs no wallet.
    pub async fn attest(
        &self,
        provider: Address,
        service: &str,
        policy: &Policy,
    ) -> Result<Attested, Error> {
        let service = self.0.chain.service(provider, service).await?;
        let endpoint = self.0.endpoint(&service.offer.url)?;
        policy.challenge(&self.0, provider, service.signer, &endpoint).await
    }

    /// Fails as a request would over a raised price, a changed signer, a missing quote, a spent
    /// budget, or a top-up that would not be relayed. It signs and moves nothing.
    pub async fn check(&self, provider: Address, service: &str) -> Result<(), Error> {
        let mut tab = self.0.tab(provider).await?.tab().clone();
        tab.mark_stale();
        let offer = self.offer(&mut tab, provider, service).await?;
        self.within_budget(provider, tab.retired + tab.accepted + offer.prices.output)?;
        if self.0.chain.token().is_some() && !self.0.has_gas(setup::TRANSFER_GAS).await? {
            let fee = self.relayer_at(provider, &offer.url).await?.fees.open;
            self.within_relay_budget(provider, fee)?;
        }
        let signer = self.0.chain.signer(provider).await?.unwrap_or_default();
        self.0.vet(provider, signer, &self.0.endpoint(&offer.url)?).await
    }

    /// Makes the next header for `provider` read the chain again, as one does every five minutes.
    pub async fn refresh(&self, provider: Address) -> Result<(), Error> {
        self.0.mark_stale(provider).await
    }
}
