//! What a gateway sells, and the orders that it takes.

use std::{collections::BTreeMap, sync::Arc};

use infertab_protocol::{
    B256, BillingHeader, Fault, FaultCode, ModelCard, Offer, Prices, Request, RequestError, Route,
    SigningKey, flow::Flow, form::without_mark,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    PaymentMethod,
    accounts::admit::{Admission, SignedRequest, stopping},
    attestation::agent::Agent,
    chain::relay::Relayer,
    config::{Limits, ServiceType},
    engine::{self, Engine, Fields},
    tuning::TuningService,
};

pub(crate) struct Gateway {
    pub(crate) admission: Admission,
    pub(crate) signer: SigningKey,
    pub(crate) services: BTreeMap<String, Arc<ServiceOnSale>>,
    pub(crate) tuning_service: Option<Arc<TuningService>>,
    pub(crate) agent: Option<Agent>,
    pub(crate) relayer: Option<Arc<Relayer>>,
    pub(crate) limits: Limits,
    /// The services that are not listed yet, each with why.
    pub(crate) withheld: std::sync::Mutex<BTreeMap<String, String>>,
    /// Closed once the provider takes no new requests.
    pub(crate) running: TaskTracker,
    /// Fails the sales that are still running when the time to stop is up.
    pub(crate) closing: CancellationToken,
}

/// One service on sale.
pub(crate) struct ServiceOnSale {
    pub(crate) offer: Offer,
    pub(crate) service_type: ServiceType,
    pub(crate) engine: Engine,
    /// Its weights and their quantization, if the provider states them.
    pub(crate) stated: Option<(String, String)>,
}

/// A request from a genuine payer, whose body may now be read.
pub(crate) struct Order {
    pub(crate) on_sale: Arc<ServiceOnSale>,
    pub(crate) route: Route,
    pub(crate) payer: Payer,
    /// Set when a payer on the ledger pays as the answer flows.
    pub(crate) flow: Option<Flow>,
}

pub(crate) enum Payer {
    Ledger(Box<SignedRequest>),
    External(Arc<dyn PaymentMethod>),
}

impl Payer {
    /// A secret that only this provider can make, and that is the same for all of a payer's requests.
    pub(crate) fn secret(&self, signer: &SigningKey) -> B256 {
        let name = match self {
            Self::Ledger(signed) => format!("the cache of the wallet {:x}", signed.user()),
            Self::External(method) => format!("the cache of the guest {:x}", method.payer()),
        };
        signer.secret_for(name.as_bytes())
    }
}

impl Order {
    pub(crate) fn prices(&self) -> Prices {
        match &self.payer {
            Payer::Ledger(_) => self.on_sale.offer.prices,
            Payer::External(method) => method.prices(),
        }
    }

    /// Accounts for `count` more bytes of the body.
    pub(crate) fn hold(&mut self, count: usize) -> Result<(), Fault> {
        match &mut self.payer {
            Payer::Ledger(signed) => signed.place.hold(count),
            Payer::External(_) => Ok(()),
        }
    }
}

impl ServiceOnSale {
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

    /// The request as it is priced, and in the exact text that is passed on.
    pub(crate) fn read(&self, route: Route, body: &[u8]) -> Result<(Request, Fields), Fault> {
        self.takes(route)?;
        let json = Request::json(body).map_err(unreadable)?;
        let request =
            Request::of_json(route, &json, self.offer.default_max_tokens).map_err(unreadable)?;
        let fields = serde_json::from_slice(without_mark(body))
            .map_err(|error| unreadable(RequestError::Json(error)))?;
        engine::check_weight(&json, &fields, &request).map(|()| (request, fields))
    }

    pub(crate) fn other_model(&self) -> Fault {
        let message = format!(
            "this service has only the model `{}`, and the adapters that you have deployed on it",
            self.offer.model
        );
        Fault::new(FaultCode::ModelNotFound, message)
    }
}

fn unreadable(error: RequestError) -> Fault {
    let code = match error {
        RequestError::TooDeep | RequestError::TooManyValues => FaultCode::TooLarge,
        _ => FaultCode::InvalidRequest,
    };
    Fault::new(code, error.to_string())
}

impl Gateway {
    pub(crate) fn service(&self, name: &str) -> Result<Arc<ServiceOnSale>, Fault> {
        let unknown = || {
            Fault::new(
                FaultCode::NotFound,
                "this provider has no such service. `infertab services` lists them",
            )
        };
        self.services.get(name).cloned().ok_or_else(unknown)
    }

    pub(crate) async fn order(
        &self,
        on_sale: Arc<ServiceOnSale>,
        route: Route,
        header: BillingHeader,
    ) -> Result<Order, Fault> {
        if self.running.is_closed() {
            return Err(stopping());
        }
        on_sale.takes(route)?;
        let payer =
            Payer::Ledger(self.admission.authenticate(header, &on_sale.offer).await?.into());
        Ok(Order { payer, on_sale, route, flow: None })
    }

    pub(crate) fn ready(&self, on_sale: &ServiceOnSale) -> Result<(), Fault> {
        match on_sale.engine.obstacle() {
            _ if self.running.is_closed() => Err(stopping()),
            Some(obstacle) => Err(Fault::new(
                FaultCode::Unavailable,
                format!("the service's engine {obstacle}. Try again later"),
            )),
            None => Ok(()),
        }
    }
}
