//! What a gateway sells, and the orders that it takes.

use std::{collections::BTreeMap, sync::Arc};

use infertab_protocol::{
    BillingHeader, Fault, FaultCode, ModelCard, Offer, Request, RequestError, Route, SigningKey,
    flow::Flow,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Tender,
    admit::{Gate, Visit, stopping},
    agent::Agent,
    config::{Limits, ServiceType},
    engine::Engine,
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
    /// Set when a payer on the ledger pays as the answer flows.
    pub(crate) flow: Option<Flow>,
}

pub(crate) enum Payer {
    Ledger(Box<Visit>),
    Guest(Arc<dyn Tender>),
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
        let mut card = self.engine.card();
        card.pay_as_it_flows = true;
        card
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
        Ok(Order { payer, stall, route, flow: None })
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
}
