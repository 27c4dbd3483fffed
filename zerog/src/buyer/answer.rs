//! Receiving one answer, checking it and recording what it costs.

use std::sync::Arc;

use futures::{Stream, StreamExt};
use infertab_broker::{
    Error as BrokerError,
    journal::{Bill, Coverage},
    routing::{Delivery, Purchase},
};
use infertab_protocol::{Request, sse};
use reqwest::Response;
use serde_json::{Value, json};
use tokio::sync::OwnedSemaphorePermit;

use super::{Buyer, pace::Pace, reply::Reply, signature::Finding, web};
use crate::{
    Error, Service,
    model::Model,
    proof::{Exchange, RESPONSE_KEY},
};

/// A request that is ready to leave.
pub(super) struct Order {
    pub(super) buyer: Buyer,
    pub(super) purchase: Purchase,
    pub(super) service: Service,
    pub(super) model: Model,
    pub(super) request: Request,
    pub(super) body: Vec<u8>,
    /// Whether the caller wants the usage in its stream.
    pub(super) shows_usage: bool,
    pub(super) pace: Arc<Pace>,
    pub(super) _slot: Option<OwnedSemaphorePermit>,
}

/// A request that the provider may bill for. If it is dropped unrecorded, its whole cost is counted,
/// since 0G's provider lets the model finish for a caller that has left.
pub(super) struct Sent {
    order: Arc<Order>,
    exchange: Exchange,
    reply: Reply,
    /// Whether a stream ends within a line. 0G's provider passes on and signs whole lines, and adds
    /// an error of its own when its upstream's connection fails, even after `[DONE]`.
    has_stray_end: bool,
    is_counted: bool,
}

impl Sent {
    pub(super) fn new(order: Arc<Order>) -> Self {
        let exchange = Exchange::new(&order.body);
        Self { order, exchange, reply: Reply::default(), has_stray_end: false, is_counted: false }
    }

    /// The provider has not taken the request, so it costs nothing.
    pub(super) fn withdraw(mut self) {
        self.is_counted = true;
    }

    pub(super) async fn receive(mut self, response: Response) -> Result<Delivery, Error> {
        let order = self.order.clone();
        // From here on the provider bills, so the request goes to no other.
        order.purchase.commit(true);
        let key = response.headers().get(RESPONSE_KEY).and_then(|key| key.to_str().ok());
        self.reply.id = key.map(String::from);
        if order.request.stream {
            return Ok(Delivery::Stream(self.stream(response).boxed()));
        }
        let body = web::body(response, order.purchase.most_bytes()).await?;
        self.exchange.pass(&body);
        let json = serde_json::from_slice(&body).unwrap_or_default();
        self.reply.read(&json).map_err(BrokerError::Refused)?;
        self.conclude(true).await.map(|()| Delivery::Whole(body))
    }

    fn stream(mut self, mut response: Response) -> impl Stream<Item = Result<String, BrokerError>> {
        async_stream::try_stream! {
            let (mut parser, mut size, mut has_done) = (sse::Parser::default(), 0, false);
            loop {
                let bytes = response.chunk().await.map_err(web::broken)?;
                self.exchange.pass(bytes.as_deref().unwrap_or_default());
                size += bytes.as_deref().map_or(0, <[u8]>::len);
                if let Some(last) = bytes.as_deref().and_then(<[u8]>::last) {
                    self.has_stray_end = *last != b'\n';
                }
                // The last event may lack the blank line that ends it.
                let events = parser.push(bytes.as_deref().unwrap_or(b"\n\n")).ok();
                let events = events.filter(|_| size <= self.order.purchase.most_bytes());
                for event in events.ok_or_else(|| self.broken("its stream is past the limit on size"))? {
                    match event {
                        sse::Event::Data(data) if data == sse::DONE => has_done = true,
                        sse::Event::Data(data) => {
                            let chunk: Value = serde_json::from_str(&data).unwrap_or_default();
                            self.reply.read(&chunk).map_err(BrokerError::Refused)?;
                            if chunk.is_object() && (self.order.shows_usage || !chunk["choices"][0].is_null()) {
                                yield data;
                            }
                        }
                        sse::Event::Comment(_) => self.order.purchase.keep_alive(),
                    }
                }
                if bytes.is_none() {
                    break;
                }
            }
            self.conclude(has_done).await?;
        }
    }

    fn broken(&self, cause: &str) -> Error {
        web::unreachable(&self.order.service.url, cause)
    }

    /// The provider bills whatever its signature is worth, so an answer that is refused for the
    /// lack of one is recorded too. `is_whole` is false for a stream that has no `[DONE]`.
    async fn conclude(mut self, is_whole: bool) -> Result<(), Error> {
        let order = self.order.clone();
        let Order { buyer, purchase, service, model, request, .. } = &*order;
        let id = self.reply.id.as_deref();
        let is_exact = is_whole && !self.has_stray_end;
        let mut finding = buyer.examine((service, &model.id), id, &self.exchange, is_exact).await?;
        if let Finding::Signed(proof, coverage) = &finding
            && buyer.has_seen(service.provider, proof, request.route, &order.body).await?
            && *coverage != Coverage::Request
        {
            finding = Finding::Missing("it gave the same one for an earlier request".into());
        }
        let is_complete = is_whole || self.reply.is_finished;
        let (mut proof, signed) = match &finding {
            Finding::Signed(proof, coverage) => {
                let signer = service.answer_signer();
                let proof = json!({"id": id, "text": proof.text, "signature": proof.signature, "signer": signer});
                (proof, *coverage)
            }
            // The provider may have got more of it than arrived here.
            Finding::Missing(_) if !is_complete => return Err(self.broken("its stream broke off")),
            Finding::Missing(_) => (json!({}), Coverage::Nothing),
        };
        match (self.reply.excess(request.bounds, model, signed == Coverage::Request), signed) {
            (None, _) => {}
            (Some(excess), Coverage::Nothing) => return Err(Error::Unproven(excess)),
            (Some(excess), _) => return Err(Error::Invalid(excess)),
        }
        let (usage, fee) = self.reply.charge(model, request.route, &order.body);
        (proof["provider"], proof["fee"]) = (json!(service.provider), json!(fee));
        proof[Coverage::FIELD] = json!(signed);
        order.pace.spend(model.rate_limits, usage.input_tokens.saturating_add(usage.output_tokens));
        self.record(Bill { fee, usage, complete: is_complete, proof }).await?;
        match finding {
            _ if !is_complete => Err(self.broken("its stream broke off")),
            _ if buyer.0.screen.passes(&purchase.listing().seller, signed) => Ok(()),
            Finding::Missing(cause) => Err(Error::Unproven(format!(
                "it gave no signature for its answer ({cause}), and bills {fee} 0G all the same. Try again, or accept such answers with --require-signed nothing"
            ))),
            Finding::Signed(..) => Err(Error::Unproven(format!(
                "its answer is not bound to the request, which it changed before it signed. It bills {fee} 0G all the same. Choose another provider, or accept such answers with --require-signed answer"
            ))),
        }
    }

    async fn record(&mut self, bill: Bill) -> Result<(), Error> {
        let Order { buyer, purchase, service, .. } = &*self.order;
        let (fee, reserved) = (bill.fee, purchase.cost());
        if fee > reserved {
            tracing::warn!(provider = %service.provider, "an answer costs {fee} 0G, past the {reserved} that its limits allow for");
        }
        // With no usage, a seller that is not 0G's own counts in some other way, and must be refilled too.
        let explained = if self.reply.has_usage() { fee } else { fee.max(reserved) };
        // Should the caller leave between the two writes, the budgets keep the reservation.
        purchase.lose();
        self.is_counted = true;
        buyer.dealings(service.provider, move |dealings| dealings.fees += explained).await?;
        Ok(purchase.pay(bill).await?)
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_counted, tokio::runtime::Handle::try_current()) {
            let Order { buyer, purchase, service, .. } = &*self.order;
            let (buyer, provider, purchase) = (buyer.clone(), service.provider, purchase.clone());
            let cost = purchase.cost();
            purchase.lose();
            runtime.spawn(async move {
                buyer
                    .dealings(provider, move |dealings| dealings.fees += cost)
                    .await
                    .map(|()| purchase)
            });
        }
    }
}
