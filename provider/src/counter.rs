//! What a door or a way to pay from another crate gets of a provider.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use infertab_protocol::{
    Amount, B256, BillingHeader, Fault, Offer, Payment, Prices, Request, Route, SignedReceipt,
    SigningKey, attestation::Evidence,
};
use tokio_util::sync::CancellationToken;

use crate::{
    Delivery, Error, Till,
    admit::stopping,
    door::http,
    shop::{Order, Payer, Shop},
};

/// Another protocol in which a provider sells.
#[async_trait::async_trait]
pub trait Door: Send + Sync {
    /// Runs once, before the gateway takes requests.
    async fn open(
        self: Box<Self>,
        counter: Counter,
        stop: CancellationToken,
    ) -> Result<Opened, Error>;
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

/// Another way to pay for one request than the ledger. One that is paid ahead needs no more than
/// its name and prices.
#[async_trait::async_trait]
pub trait Tender: Send + Sync {
    /// Names the request. It stands in the receipt in place of a voucher.
    fn id(&self) -> B256;

    /// Names who pays. Requests share the engine's cache only under one name, so it must be one
    /// that the payer has proved. By default each request is alone.
    fn payer(&self) -> B256 {
        self.id()
    }

    /// The prices to put in the receipt.
    fn prices(&self) -> Prices;

    /// Decides whether the request is paid for, and records that it has begun.
    async fn admit(&self, _request: &Request) -> Result<(), Fault> {
        Ok(())
    }

    /// Stores the receipt of an admitted request, before the customer has all of the answer.
    async fn finish(&self, _receipt: &SignedReceipt) -> Result<(), Fault> {
        Ok(())
    }
}

/// Sells a provider's services on the one path that every sale takes.
#[derive(Clone)]
pub struct Counter {
    pub(crate) shop: Arc<Shop>,
    pub(crate) public_url: Arc<str>,
}

impl Counter {
    /// Where customers reach the gateway, with no slash at the end.
    pub fn public_url(&self) -> &str {
        self.public_url.trim_end_matches('/')
    }

    /// The provider's book, chain and clock.
    pub fn till(&self) -> &Till {
        &self.shop.gate.till
    }

    /// The key that signs receipts.
    pub fn signer(&self) -> &SigningKey {
        &self.shop.signer
    }

    /// A service, as it is listed on the ledger.
    pub fn offer(&self, service: &str) -> Option<&Offer> {
        self.shop.stalls.get(service).map(|stall| &stall.offer)
    }

    /// Fails while the gateway is stopping, or no engine would serve the service.
    pub fn ready(&self, service: &str) -> Result<(), Fault> {
        self.shop.ready(&*self.shop.stall(service)?)
    }

    /// Whether the gateway has stopped taking requests.
    pub fn is_stopping(&self) -> bool {
        self.shop.sales.is_closed()
    }

    /// Refuses what a sale would refuse before it reaches the engine, so that nobody pays for that.
    pub fn check(&self, service: &str, route: Route, body: &[u8]) -> Result<Request, Fault> {
        let stall = self.shop.stall(service)?;
        self.shop.ready(&stall)?;
        let request = stall.read(route, body)?;
        if request.model.as_ref().is_some_and(|model| *model != stall.offer.model) {
            return Err(stall.other_model());
        }
        stall.engine.prepare(body, &request, &stall.offer.model).map(|_| request)
    }

    /// Reads a request body within the gateway's limit on time, and at most `limit` bytes of it.
    pub async fn read(&self, body: axum::body::Body, limit: usize) -> Result<Bytes, Fault> {
        let limit = limit.min(self.shop.limits.body_bytes.get() as usize);
        http::read(&self.shop, body, limit, |_| Ok(())).await
    }

    /// Sells one request that `tender` pays for.
    pub async fn sell(
        &self,
        service: &str,
        route: Route,
        body: Bytes,
        tender: Arc<dyn Tender>,
    ) -> Result<Delivery, Fault> {
        if self.is_stopping() {
            return Err(stopping());
        }
        let order = Order {
            stall: self.shop.stall(service)?,
            route,
            payer: Payer::Guest(tender),
            flow: None,
        };
        self.shop.sell(order, body).await
    }

    /// Sells one request that a billing header pays for.
    pub async fn sell_on_ledger(
        &self,
        service: &str,
        route: Route,
        body: Bytes,
        header: BillingHeader,
    ) -> Result<Delivery, Fault> {
        let order = self.shop.order(self.shop.stall(service)?, route, header).await?;
        self.shop.sell(order, body).await
    }

    /// Takes a voucher that comes without a request. Returns what its user still owes.
    pub async fn settle(&self, payment: Payment) -> Result<Amount, Fault> {
        self.shop.gate.settle(payment).await
    }

    /// Whether the provider runs in a TEE.
    pub fn has_tee(&self) -> bool {
        self.shop.agent.is_some()
    }

    /// What dstack says of the application, or null.
    pub async fn tee_info(&self) -> serde_json::Value {
        let info = self.shop.agent.as_ref().map(crate::agent::Agent::info);
        futures::future::OptionFuture::from(info).await.unwrap_or_default()
    }

    /// A TEE quote over `report_data`, and dstack's event log. `None` when there is no TEE.
    pub async fn quote(&self, report_data: [u8; 64]) -> Result<Option<Evidence>, Fault> {
        match &self.shop.agent {
            Some(agent) => agent.evidence(report_data).await.map(Some),
            None => Ok(None),
        }
    }
}
