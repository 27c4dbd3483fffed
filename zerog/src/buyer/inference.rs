//! 0G's chat and embedding services, as a market.

use std::{
    sync::{Arc, PoisonError},
    time::Duration,
};

use infertab_broker::{
    Error as BrokerError, Lag,
    journal::Promise,
    routing::{Delivery, Listing, Market, Purchase},
};
use infertab_protocol::{Address, FaultCode, ModelCard, Request, Route};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    Buyer,
    answer::{Order, Sent},
    pace::Pace,
    refusal::{Kind, Refusal},
    web,
};
use crate::{
    Error, Service,
    model::{self, Model},
    service::{TEE, base_of},
};

/// How long a request waits for a provider's rate limits.
const PATIENCE: Duration = Duration::from_secs(30);
/// The same when another provider could serve it. That may take a new sub-account, so it still waits.
const PATIENCE_WITH_FALLBACK: Duration = Duration::from_secs(5);
/// How often a request that was refused for its rate is sent again.
const MOST_REPEATS: u32 = 3;
const MAX_REFUSAL: usize = 64 << 10;

/// The body to send, and whether the caller wants the usage in its stream. 0G's provider would add
/// the usage option itself, and then sign the hash of a body that the buyer never saw.
fn prepare(body: &[u8], request: &Request, model: &Model) -> (Vec<u8>, bool) {
    let mut json: Value = serde_json::from_slice(body).unwrap_or_else(|_| json!({}));
    let shown = json["stream_options"]["include_usage"] == true;
    if request.stream {
        json["stream_options"] = json!({"include_usage": true});
    }
    let has_limit = !json["max_tokens"].is_null() || !json["max_completion_tokens"].is_null();
    if !has_limit && request.route != Route::Embedding {
        json[model.limit_field] = json!(request.limit);
    }
    if request.model.is_none() {
        json["model"] = json!(model.id);
    }
    (json.to_string().into_bytes(), shown)
}

impl Buyer {
    /// The service and the model that it will bill, unless they have changed since they were
    /// listed. A request to one listing can still have `named` another model, or an adapter.
    async fn listed(
        &self,
        listing: &Listing,
        named: Option<&str>,
    ) -> Result<(Service, Model), Error> {
        let provider = listing.seller.parse().map_err(|_| BrokerError::Relisted)?;
        if let Some(reason) = self.0.screen.objection(listing) {
            return Err(Error::Unproven(format!("{provider} is left out, because {reason}")));
        }
        let (service, chain_id) =
            (self.0.chain.service(provider).await?, self.0.chain.rpc.chain_id());
        let list = self.model_list(service.base()).await?;
        let model = service
            .model(&listing.offer.model, &list)
            .filter(|model| service.acknowledged && service.listing_of(model, chain_id) == *listing)
            .ok_or(BrokerError::Relisted)?;
        let model = named.and_then(|named| service.model(named, &list)).unwrap_or(model);
        let (prices, listed) = (model.tariff.dearest(), listing.offer.prices);
        if prices.input > listed.input || prices.output > listed.output {
            let advice =
                "the request names a dearer model than this listing's. Send it to that model's own";
            return Err(Error::Request(advice.into()));
        }
        self.vet(provider, &service.url, service.signer, service.verifiability == TEE).await?;
        Ok((service, model))
    }

    fn pace(&self, provider: Address) -> Arc<Pace> {
        let mut paces = self.0.paces.lock().unwrap_or_else(PoisonError::into_inner);
        paces.entry(provider).or_insert_with(|| Pace::new().into()).clone()
    }

    async fn purchase(&self, purchase: Purchase) -> Result<Delivery, Error> {
        let listing = purchase.listing();
        let request =
            Request::parse(purchase.route(), purchase.body(), listing.offer.default_max_tokens)
                .map_err(BrokerError::from)?;
        let (service, model) = self.listed(listing, request.model.as_deref()).await?;
        if !listing.serves(request.route) {
            let route = request.route.path();
            return Err(Error::Request(format!("this service is not bought for `{route}`")));
        }
        let (body, shows_usage) = prepare(purchase.body(), &request, &model);
        let patience = if purchase.has_fallback() { PATIENCE_WITH_FALLBACK } else { PATIENCE };
        let (buyer, pace) = (self.clone(), self.pace(service.provider));
        let slot = pace.slot(model.rate_limits, patience).await.map_err(BrokerError::Refused)?;
        let order = Order {
            buyer,
            purchase,
            service,
            model,
            request,
            body,
            shows_usage,
            pace,
            _slot: slot,
        };
        self.place(order.into(), patience).await
    }

    /// Sends a request, and again after those refusals that a short wait mends.
    async fn place(&self, order: Arc<Order>, patience: Duration) -> Result<Delivery, Error> {
        let Order { purchase, service, model, request, pace, .. } = &*order;
        let path = format!("v1/proxy/{}", request.route.path());
        let mut token = self.fund(service, purchase.cost()).await?;
        let (deadline, mut lag, mut repeats) = (Instant::now() + patience, Lag::default(), 0);
        loop {
            pace.turn(model.rate_limits, deadline).await.map_err(BrokerError::Refused)?;
            let post = self.request(Method::POST, &service.url, &path)?.bearer_auth(&token);
            let post = post.header("content-type", "application/json").body(order.body.clone());
            purchase.promise(Promise::default()).await?;
            let sent = Sent::new(order.clone());
            let response = match post.send().await {
                Ok(response) if response.status().is_success() => {
                    return sent.receive(response).await;
                }
                Ok(response) => response,
                Err(error) => {
                    if error.is_connect() {
                        sent.withdraw();
                    }
                    return Err(web::broken(error));
                }
            };
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            let body = web::body(response, MAX_REFUSAL).await.unwrap_or_default();
            let Refusal { fault, kind } = Refusal::read(status, &headers, &body);
            if kind != Kind::Abandoned {
                sent.withdraw();
            }
            let may_pass = match kind {
                Kind::TooFast(pause) => {
                    pace.hold(model.rate_limits, pause);
                    repeats += 1;
                    repeats <= MOST_REPEATS
                }
                // Answers may have ended since it was funded, or the provider's node lacks the top-up.
                Kind::Unfunded => {
                    token = self.fund(service, purchase.cost()).await?;
                    lag.wait_after_write(&self.0.chain.rpc).await
                }
                Kind::Abandoned | Kind::Other => false,
            };
            if fault.code == FaultCode::ModelNotFound {
                self.0.model_lists.forget(service.base());
            }
            if !may_pass {
                return Err(BrokerError::Refused(fault).into());
            }
        }
    }
}

#[async_trait::async_trait]
impl Market for Buyer {
    async fn listings(&self) -> Result<Vec<Listing>, BrokerError> {
        Ok(self.listings_of(&self.0.chain.services().await?).await)
    }

    fn objection(&self, listing: &Listing) -> Option<String> {
        self.0.screen.objection(listing)
    }

    async fn probe(&self, listing: &Listing) -> Result<(), BrokerError> {
        Ok(self.reach(base_of(listing)).await?)
    }

    async fn card(&self, listing: &Listing) -> Result<ModelCard, BrokerError> {
        let list = self.model_list(base_of(listing)).await?;
        let entry = list.iter().find(|entry| entry["id"] == *listing.offer.model);
        Ok(entry.map(model::card).unwrap_or_default())
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, BrokerError> {
        // The router's own limit on time ends once the provider bills.
        let (patience, url) =
            (purchase.timeout() + Duration::from_secs(200), purchase.listing().offer.url.clone());
        let bought = tokio::time::timeout(patience, self.purchase(purchase)).await;
        Ok(bought.map_err(|_| web::unreachable(&url, "the answer ran past the time limit"))??)
    }

    fn requires_attestation(&self) -> bool {
        self.0.options.require_attestation
    }
}
