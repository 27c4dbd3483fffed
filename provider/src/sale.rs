//! One sale, whichever door it came through: admit, engine, meter, receipt.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use infertab_protocol::{
    Amount, B256, BillingHeader, ChatId, Fault, FaultCode, ModelCard, Offer, Outcome,
    RECEIPT_HEADER, Receipt, Request, RequestError, Route, SignedReceipt, SigningKey, Usage,
    keccak256,
    sse::{DONE, Event},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Tender,
    admit::{Gate, Visit, stopping},
    agent::Agent,
    config::{Limits, ServiceType, seconds},
    engine::{self, Adapter, Engine, Output},
    meter::Meter,
    tuning::Workshop,
};

pub(crate) struct Shop {
    pub(crate) gate: Gate,
    pub(crate) signer: SigningKey,
    pub(crate) stalls: BTreeMap<String, Arc<Stall>>,
    pub(crate) workshop: Option<Arc<Workshop>>,
    pub(crate) agent: Option<Agent>,
    pub(crate) limits: Limits,
    /// Closed once the provider takes no new requests.
    pub(crate) sales: TaskTracker,
    /// Fails the sales that are still running when the time to stop is up.
    pub(crate) closing: CancellationToken,
}

/// One service on sale.
pub(crate) struct Stall {
    pub(crate) offer: Offer,
    pub(crate) service_type: ServiceType,
    pub(crate) engine: Engine,
}

/// A request from a genuine payer, whose body may now be read.
pub(crate) struct Order {
    pub(crate) stall: Arc<Stall>,
    pub(crate) route: Route,
    pub(crate) payer: Payer,
}

pub(crate) enum Payer {
    Ledger(Box<Visit>),
    Guest(Arc<dyn Tender>),
}

/// An answer.
pub enum Delivery {
    /// A whole response's JSON, and its receipt.
    Whole(String, Box<SignedReceipt>),
    /// The chunks, the receipt as a comment, and then `[DONE]` or an error. Dropping it cancels.
    Stream(mpsc::Receiver<Event>),
}

impl Order {
    /// Accounts for `count` more bytes of the body.
    pub(crate) fn hold(&mut self, count: usize) -> Result<(), Fault> {
        match &mut self.payer {
            Payer::Ledger(visit) => visit.place.hold(count),
            Payer::Guest(_) => Ok(()),
        }
    }
}

impl Stall {
    pub(crate) fn card(&self) -> ModelCard {
        self.engine.card()
    }

    fn takes(&self, route: Route) -> Result<(), Fault> {
        if self.service_type == ServiceType::Embedding && route != Route::Embedding {
            return Err(Fault::new(FaultCode::NotFound, "this service sells only embeddings"));
        }
        Ok(())
    }

    pub(crate) fn read(&self, route: Route, body: &[u8]) -> Result<Request, Fault> {
        self.takes(route)?;
        Request::parse(route, body, self.offer.default_max_tokens).map_err(|error| {
            let too_large = matches!(error, RequestError::TooDeep | RequestError::TooManyValues);
            Fault::new(
                if too_large { FaultCode::TooLarge } else { FaultCode::InvalidRequest },
                error.to_string(),
            )
        })
    }

    pub(crate) fn other_model(&self) -> Fault {
        let message = format!(
            "this service has only the model `{}`, and the adapters that you have deployed on it",
            self.offer.model
        );
        Fault::new(FaultCode::ModelNotFound, message)
    }
}

type Customer = oneshot::Sender<Result<Delivery, Fault>>;

/// An admitted request, which must end in a receipt.
struct Sale<'a> {
    shop: &'a Shop,
    order: &'a Order,
    adapter: Option<Adapter>,
    body: B256,
    meter: Meter,
    began: Instant,
}

impl Shop {
    pub(crate) fn stall(&self, name: &str) -> Result<Arc<Stall>, Fault> {
        let unknown = || {
            Fault::new(
                FaultCode::NotFound,
                "this provider has no such service. `infertab services` lists them",
            )
        };
        self.stalls.get(name).cloned().ok_or_else(unknown)
    }

    pub(crate) async fn order(
        &self,
        stall: Arc<Stall>,
        route: Route,
        header: BillingHeader,
    ) -> Result<Order, Fault> {
        if self.sales.is_closed() {
            return Err(stopping());
        }
        stall.takes(route)?;
        let payer = Payer::Ledger(self.gate.greet(header, &stall.offer).await?.into());
        Ok(Order { payer, stall, route })
    }

    pub(crate) fn ready(&self, stall: &Stall) -> Result<(), Fault> {
        match stall.engine.healthy() {
            _ if self.sales.is_closed() => Err(stopping()),
            0 => Err(Fault::new(
                FaultCode::Unavailable,
                "the service's engine is down. Try again later",
            )),
            _ => Ok(()),
        }
    }

    /// The sale runs in a task of its own, so a customer who hangs up cannot keep it from ending.
    pub(crate) async fn sell(
        self: &Arc<Self>,
        order: Order,
        body: Bytes,
    ) -> Result<Delivery, Fault> {
        let (mut customer, delivery) = oneshot::channel();
        let shop = self.clone();
        self.sales.spawn(async move {
            // An admission that is cut short and still goes through is released as abandoned.
            match shop.unless_gone(customer.closed(), shop.open(&order, body)).await {
                Ok((sale, body)) => sale.run(body, customer).await,
                Err(fault) => drop(customer.send(Err(fault))),
            }
        });
        delivery.await.unwrap_or_else(|_| Err(stopping()))
    }

    async fn open<'a>(&'a self, order: &'a Order, body: Bytes) -> Result<(Sale<'a>, Bytes), Fault> {
        let Stall { offer, engine, .. } = &*order.stall;
        let request = order.stall.read(order.route, &body)?;
        let adapter = match request.model.as_deref().filter(|model| *model != offer.model) {
            Some(model) => Some(self.adapter(order, model).await?),
            None => None,
        };
        let model = adapter.as_ref().map_or(&offer.model, |adapter| &adapter.name);
        let (prepared, shown) = engine.prepare(&body, &request, model)?;
        let hash = keccak256(body);
        let id = match &order.payer {
            Payer::Ledger(visit) => {
                self.gate.admit(visit, offer, hash, request.bounds.cost(&offer.prices)).await?;
                visit.id
            }
            Payer::Guest(tender) => {
                tender.admit(&request).await?;
                ChatId::of_guest(tender.id())
            }
        };
        let meter = Meter::new(id, request, shown);
        Ok((
            Sale { shop: self, order, adapter, body: hash, meter, began: Instant::now() },
            prepared,
        ))
    }

    async fn adapter(&self, order: &Order, model: &str) -> Result<Adapter, Fault> {
        let adapter = match (&self.workshop, &order.payer) {
            (Some(workshop), Payer::Ledger(visit)) => {
                workshop.adapter(visit.user(), &order.stall.offer.name, model).await?
            }
            _ => None,
        };
        adapter.ok_or_else(|| order.stall.other_model())
    }

    /// Runs `work` until the customer has left or the provider must stop.
    async fn unless_gone<T>(
        &self,
        left: impl Future<Output = ()>,
        work: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        tokio::select! {
            biased;
            () = left => Err(stopping()),
            () = self.closing.cancelled() => Err(stopping()),
            result = work => result,
        }
    }
}

impl Sale<'_> {
    async fn run(mut self, body: Bytes, mut customer: Customer) {
        // A customer who leaves before the first byte has had nothing, and pays nothing.
        let call = self.order.stall.engine.call(self.order.route, body, self.adapter.as_ref());
        let body = match self.shop.unless_gone(customer.closed(), call).await {
            Ok(Output::Stream(stream)) => return self.stream(stream, customer).await,
            Ok(Output::Whole(body)) => self.meter.whole(&body),
            Err(fault) => Err(fault),
        };
        let receipt =
            self.end(if body.is_ok() { Outcome::Completed } else { Outcome::Failed }).await;
        drop(customer.send(body.and_then(|body| Ok(Delivery::Whole(body, receipt?.into())))));
    }

    async fn stream(mut self, stream: engine::Stream, customer: Customer) {
        let (sender, receiver) = mpsc::channel(16);
        drop(customer.send(Ok(Delivery::Stream(receiver))));
        let (shop, reader) =
            (self.shop, Reader { sender, patience: seconds(self.shop.limits.slow_seconds) });
        let relayed =
            match shop.unless_gone(reader.sender.closed(), self.relay(stream, &reader)).await {
                Err(fault) if fault.code != FaultCode::EngineError && reader.sender.is_closed() => {
                    Ok(Outcome::Cancelled)
                }
                relayed => relayed,
            };
        let ended = self.end(*relayed.as_ref().unwrap_or(&Outcome::Failed)).await;
        let receipt = ended
            .as_ref()
            .ok()
            .map(|receipt| Event::Comment(format!("{RECEIPT_HEADER} {}", receipt.encode())));
        let last = match ended.and(relayed) {
            Ok(Outcome::Completed) => DONE.into(),
            Ok(_) => return,
            Err(fault) => fault.body().to_string(),
        };
        reader.send(receipt.into_iter().chain([Event::Data(last)])).await;
    }

    async fn relay(
        &mut self,
        mut stream: engine::Stream,
        reader: &Reader,
    ) -> Result<Outcome, Fault> {
        let mut passed = Vec::new();
        while !self.meter.done {
            let metered = self.meter.stream(&stream.next().await?, &mut passed);
            let read = reader.send(passed.drain(..)).await;
            metered?;
            if !read {
                return Ok(Outcome::Cancelled);
            }
        }
        Ok(Outcome::Completed)
    }

    /// Signs the receipt and stores it, before the customer sees it.
    async fn end(&self, outcome: Outcome) -> Result<SignedReceipt, Fault> {
        let (Order { stall, payer, .. }, till) = (self.order, &self.shop.gate.till);
        let offer = &stall.offer;
        let usage = if outcome == Outcome::Failed { Usage::default() } else { self.meter.usage() };
        let (voucher, prices) = match payer {
            Payer::Ledger(visit) => (visit.voucher, offer.prices),
            Payer::Guest(tender) => (tender.id(), tender.prices()),
        };
        let fee = prices.fee(usage);
        let receipt = Receipt {
            voucher,
            model: self.adapter.as_ref().map_or(&offer.model, |adapter| &adapter.name).clone(),
            request: self.body,
            response: self.meter.transcript.hash(),
            answer: keccak256(self.meter.answer.text()),
            extras: keccak256(self.meter.answer.extras()),
            usage,
            prices,
            fee,
            outcome,
        }
        .sign(till.chain.domain(), &self.shop.signer);
        // The metrics count fees in the ledger's coin alone.
        let (user, counted) = match payer {
            Payer::Ledger(visit) => {
                self.shop.gate.finish(visit, &receipt).await?;
                (visit.user().to_string(), fee)
            }
            Payer::Guest(tender) => {
                tender.finish(&receipt).await?;
                ("guest".into(), Amount::ZERO)
            }
        };
        let seconds = self.began.elapsed().as_secs_f64();
        till.metrics.sold(
            &offer.name,
            &Receipt { fee: counted, ..receipt.message.clone() },
            seconds,
        );
        let (input, output) = (usage.input_tokens, usage.output_tokens);
        tracing::info!(service = offer.name, %user, ?outcome, input, output, %fee, seconds, "sale");
        Ok(receipt)
    }
}

/// The customer's end of a stream.
struct Reader {
    sender: mpsc::Sender<Event>,
    patience: Duration,
}

impl Reader {
    /// False when the customer has left, or has stopped reading.
    async fn send(&self, events: impl Iterator<Item = Event>) -> bool {
        for event in events {
            if self.sender.send_timeout(event, self.patience).await.is_err() {
                return false;
            }
        }
        true
    }
}
