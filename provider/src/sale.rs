//! One sale, whichever door it came through: admit, engine, meter, receipt.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use infertab_protocol::{
    B256, BillingHeader, Fault, FaultCode, Offer, Outcome, RECEIPT_HEADER, Receipt, Request, Route,
    SignedReceipt, SigningKey, Usage, keccak256,
    sse::{DONE, Event, Parser},
};
use reqwest::Response;
use tokio::sync::{mpsc, oneshot};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    ServiceType,
    admit::{Admission, Gate},
    engine::{self, Engine},
    meter::Meter,
};

/// A customer who reads nothing for this long has dropped the stream.
const SLOW_READER: Duration = Duration::from_secs(60);

pub(crate) struct Shop {
    pub(crate) gate: Gate,
    pub(crate) signer: SigningKey,
    pub(crate) stalls: HashMap<String, Arc<Stall>>,
    pub(crate) sales: TaskTracker,
    /// Fails the sales that are still running when the provider stops.
    pub(crate) closing: CancellationToken,
}

/// One service on sale.
pub(crate) struct Stall {
    pub(crate) offer: Offer,
    pub(crate) service_type: ServiceType,
    pub(crate) engine: Engine,
}

pub(crate) struct Order {
    pub(crate) stall: Arc<Stall>,
    pub(crate) route: Route,
    pub(crate) header: BillingHeader,
    pub(crate) body: Bytes,
}

pub(crate) enum Delivery {
    Whole(String, Box<SignedReceipt>),
    Stream(mpsc::Receiver<Event>),
}

enum Output {
    Whole(String),
    Stream(Response),
}

type Customer = oneshot::Sender<Result<Delivery, Fault>>;

/// An admitted request, which must end in a receipt.
struct Sale<'a> {
    shop: &'a Shop,
    offer: &'a Offer,
    admission: Admission,
    request: Request,
    body: B256,
    meter: Meter,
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

    /// The sale runs in a task of its own, so a customer who hangs up cannot keep it from ending.
    pub(crate) async fn sell(self: &Arc<Self>, order: Order) -> Result<Delivery, Fault> {
        let (customer, delivery) = oneshot::channel();
        let shop = self.clone();
        self.sales.spawn(async move {
            match shop.open(&order).await {
                Ok((sale, body)) => sale.run(&order, body, customer).await,
                Err(fault) => drop(customer.send(Err(fault))),
            }
        });
        delivery.await.unwrap_or_else(|_| Err(stopping()))
    }

    async fn open<'a>(&'a self, order: &'a Order) -> Result<(Sale<'a>, String), Fault> {
        let offer = &order.stall.offer;
        if order.stall.service_type == ServiceType::Embedding && order.route != Route::Embedding {
            return Err(Fault::new(FaultCode::NotFound, "this service sells only embeddings"));
        }
        let request = Request::parse(order.route, &order.body, offer.default_max_tokens)
            .map_err(|error| Fault::new(FaultCode::InvalidRequest, error.to_string()))?;
        if request.model.as_ref().is_some_and(|model| *model != offer.model) {
            return Err(Fault::new(
                FaultCode::ModelNotFound,
                format!("this service has only the model `{}`", offer.model),
            ));
        }
        let (prepared, shown) = engine::prepare(&order.body, &request, &offer.model)?;
        let body = keccak256(&order.body);
        let admission =
            self.gate.admit(&order.header, offer, body, request.bounds.cost(&offer.prices)).await?;
        let meter = Meter::new(admission.id, shown);
        Ok((Sale { shop: self, offer, admission, request, body, meter }, prepared))
    }
}

impl Sale<'_> {
    async fn run(mut self, order: &Order, body: String, mut customer: Customer) {
        let answer = async {
            let response = order.stall.engine.call(order.route, body).await?;
            if engine::is_stream(&response) {
                return Ok(Output::Stream(response));
            }
            self.meter.whole(&engine::read(response).await?).map(Output::Whole)
        };
        // A customer who leaves before the first byte has had nothing, and pays nothing.
        let answer = tokio::select! {
            biased;
            () = customer.closed() => Err(stopping()),
            () = self.shop.closing.cancelled() => Err(stopping()),
            answer = answer => answer,
        };
        let delivery = match answer {
            Ok(Output::Whole(body)) => self
                .end(Outcome::Completed)
                .await
                .map(|receipt| Delivery::Whole(body, receipt.into())),
            Ok(Output::Stream(stream)) => return self.stream(stream, customer).await,
            Err(fault) => self.end(Outcome::Failed).await.and(Err(fault)),
        };
        drop(customer.send(delivery));
    }

    async fn stream(mut self, response: Response, customer: Customer) {
        let (events, receiver) = mpsc::channel(16);
        drop(customer.send(Ok(Delivery::Stream(receiver))));
        let closing = &self.shop.closing;
        let relayed = tokio::select! {
            biased;
            () = events.closed() => Ok(Outcome::Cancelled),
            () = closing.cancelled() => Err(stopping()),
            relayed = self.relay(response, &events) => relayed,
        };
        let ended = self.end(*relayed.as_ref().unwrap_or(&Outcome::Failed)).await;
        if let Ok(receipt) = &ended {
            send(&events, Event::Comment(format!("{RECEIPT_HEADER} {}", receipt.encode()))).await;
        }
        match ended.and(relayed) {
            Ok(Outcome::Completed) => drop(send(&events, Event::Data(DONE.into())).await),
            Ok(_) => {}
            Err(fault) => drop(send(&events, Event::Data(fault.body().to_string())).await),
        }
    }

    async fn relay(
        &mut self,
        mut response: Response,
        events: &mpsc::Sender<Event>,
    ) -> Result<Outcome, Fault> {
        let mut parser = Parser::default();
        while let Some(bytes) =
            response.chunk().await.map_err(|error| engine::unreachable(&error))?
        {
            for event in parser.push(&bytes).map_err(|error| engine::failure(&error.to_string()))? {
                let (passed, done) = match event {
                    // An engine's comment keeps proxies from timing out. Its words are not passed on.
                    Event::Comment(_) => (Some(Event::Comment(String::new())), false),
                    Event::Data(data) if data == DONE => {
                        (self.meter.closing_chunk().map(Event::Data), true)
                    }
                    Event::Data(data) => (self.meter.chunk(&data)?.map(Event::Data), false),
                };
                if let Some(event) = passed
                    && !send(events, event).await
                {
                    return Ok(Outcome::Cancelled);
                }
                if done {
                    return Ok(Outcome::Completed);
                }
            }
        }
        Err(engine::failure("its stream ended early"))
    }

    /// Signs the receipt and stores it, before the customer sees it.
    async fn end(&self, outcome: Outcome) -> Result<SignedReceipt, Fault> {
        let usage = if outcome == Outcome::Failed {
            Usage::default()
        } else {
            self.meter.usage(&self.request)
        };
        let fee = self.offer.prices.fee(usage);
        let receipt = Receipt {
            voucher: self.admission.voucher,
            model: self.offer.model.clone(),
            request: self.body,
            response: self.meter.transcript.hash(),
            answer: keccak256(self.meter.answer.text()),
            extras: keccak256(self.meter.answer.extras()),
            usage,
            prices: self.offer.prices,
            fee,
            outcome,
        }
        .sign(self.shop.gate.till.chain.domain(), &self.shop.signer);
        self.shop.gate.finish(&self.admission, &receipt).await?;
        tracing::info!(service = self.offer.name, ?outcome, input = usage.input_tokens, output = usage.output_tokens, %fee, "sale");
        Ok(receipt)
    }
}

async fn send(events: &mpsc::Sender<Event>, event: Event) -> bool {
    events.send_timeout(event, SLOW_READER).await.is_ok()
}

fn stopping() -> Fault {
    Fault::new(
        FaultCode::Unavailable,
        "the provider is stopping, and nothing was charged. Try again shortly",
    )
}
