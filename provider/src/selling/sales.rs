//! What a door or a way to pay from another crate gets of a provider.

use std::sync::{Arc, PoisonError};

use bytes::Bytes;
use futures::future::BoxFuture;
use infertab_bindings::platform::boxed;
use infertab_protocol::{
    Amount, BillingHeader, Fault, ModelCard, Offer, Payment, Request, Route, SigningKey,
    attestation::Evidence,
};
use tokio_util::sync::CancellationToken;

use crate::{
    Accounts, Delivery, Error, PaymentMethod,
    accounts::admit::stopping,
    selling::{
        door,
        gateway::{Gateway, Order, Payer},
    },
};

/// Another protocol in which a provider sells.
#[async_trait::async_trait]
pub trait Door: Send + Sync {
    /// Runs once, before the gateway takes requests.
    async fn open(self: Box<Self>, sales: Sales, stop: CancellationToken) -> Result<Opened, Error>;
}

/// A door that is ready.
pub struct Opened {
    /// Served by the gateway, within its limits.
    pub routes: axum::Router,
    /// The response headers that web pages may read.
    pub headers: &'static [&'static str],
    /// Runs beside the gateway. It gets five seconds to end after the `stop`.
    pub work: BoxFuture<'static, ()>,
}

/// Sells a provider's services on the one path that every sale takes.
#[derive(Clone)]
pub struct Sales {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) public_url: Arc<str>,
}

impl Sales {
    /// Where customers reach the gateway, with no slash at the end.
    pub fn public_url(&self) -> &str {
        self.public_url.trim_end_matches('/')
    }

    /// The provider's book, chain and clock.
    pub fn accounts(&self) -> &Accounts {
        &self.gateway.admission.accounts
    }

    #[doc(hidden)]
    pub fn till(&self) -> &Accounts {
        self.accounts()
    }

    /// The key that signs receipts.
    pub fn signer(&self) -> &SigningKey {
        &self.gateway.signer
    }

    /// A service, as it is listed on the ledger.
    pub fn offer(&self, service: &str) -> Option<&Offer> {
        self.gateway.services.get(service).map(|on_sale| &on_sale.offer)
    }

    /// What a service's engine says about its model.
    pub fn card(&self, service: &str) -> ModelCard {
        self.gateway.services.get(service).map(|on_sale| on_sale.engine.card()).unwrap_or_default()
    }

    /// Fails while the gateway is stopping, or no engine would serve the service.
    pub fn ready(&self, service: &str) -> Result<(), Fault> {
        self.gateway.ready(&*self.gateway.service(service)?)
    }

    /// Whether a service is kept off the chain for now, since a buyer could not reach or use it.
    pub fn is_withheld(&self, service: &str) -> bool {
        self.gateway.withheld.lock().unwrap_or_else(PoisonError::into_inner).contains_key(service)
    }

    /// Whether the gateway has stopped taking requests.
    pub fn is_stopping(&self) -> bool {
        self.gateway.running.is_closed()
    }

    /// Refuses what a sale would refuse before it reaches the engine, so that nobody pays for that.
    pub fn check(&self, service: &str, route: Route, body: &[u8]) -> Result<Request, Fault> {
        let on_sale = self.gateway.service(service)?;
        self.gateway.ready(&on_sale)?;
        let (request, fields) = on_sale.read(route, body)?;
        if request.model.as_ref().is_some_and(|model| *model != on_sale.offer.model) {
            return Err(on_sale.other_model());
        }
        on_sale.engine.prepare(fields, &request, &on_sale.offer.model).map(|_| request)
    }

    /// Reads a request body within the gateway's limit on time, and at most `limit` bytes of it.
    pub async fn read(&self, body: axum::body::Body, limit: usize) -> Result<Bytes, Fault> {
        let limit = limit.min(self.gateway.limits.body_bytes.get() as usize);
        door::body::read(&self.gateway, body, limit, |_| Ok(())).await
    }

    /// Sells one request that `method` pays for.
    #[boxed]
    pub async fn sell(
        &self,
        service: &str,
        route: Route,
        body: Bytes,
        method: Arc<dyn PaymentMethod>,
    ) -> Result<Delivery, Fault> {
        if self.is_stopping() {
            return Err(stopping());
        }
        let order = Order {
            on_sale: self.gateway.service(service)?,
            route,
            payer: Payer::External(method),
            flow: None,
        };
        self.gateway.sell(order, body).await
    }

    /// Sells one request that a billing header pays for.
    #[boxed]
    pub async fn sell_on_ledger(
        &self,
        service: &str,
        route: Route,
        body: Bytes,
        header: BillingHeader,
    ) -> Result<Delivery, Fault> {
        let order = self.gateway.order(self.gateway.service(service)?, route, header).await?;
        self.gateway.sell(order, body).await
    }

    /// Takes a voucher that comes without a request. Returns what its user still owes.
    #[boxed]
    pub async fn settle(&self, payment: Payment) -> Result<Amount, Fault> {
        self.gateway.admission.settle(payment).await
    }

    /// Whether the provider runs in a TEE.
    pub fn has_tee(&self) -> bool {
        self.gateway.agent.is_some()
    }

    /// What dstack says of the application, or null.
    pub async fn tee_info(&self) -> serde_json::Value {
        let info = self.gateway.agent.as_ref().map(crate::attestation::agent::Agent::info);
        futures::future::OptionFuture::from(info).await.unwrap_or_default()
    }

    /// A TEE quote over `report_data`, and dstack's event log. `None` when there is no TEE.
    pub async fn quote(&self, report_data: [u8; 64]) -> Result<Option<Evidence>, Fault> {
        match &self.gateway.agent {
            Some(agent) => agent.evidence(report_data).await.map(Some),
            None => Ok(None),
        }
    }
}
