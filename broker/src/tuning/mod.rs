//! Fine-tuning, from a dataset to a decrypted adapter.
//!
//! ```no_run
//! # use std::path::Path;
//! use infertab_broker::tuning::{DEFAULT_DEADLINE, Parameters};
//!
//! # async fn run(broker: infertab_broker::Broker) -> Result<(), Box<dyn std::error::Error>> {
//! let tuning = broker.fine_tuning();
//! let service = tuning.services(Some("smollm2-135m")).await?.remove(0);
//! let seller = tuning.seller(service.provider, &service.offer.name).await?;
//! let file = seller.upload(&std::fs::read("data.jsonl")?, "data.jsonl", |_| {}).await?;
//! let price = seller.price(&file, "smollm2-135m", Parameters::default()).await?;
//! let order = seller.order(&price, DEFAULT_DEADLINE).await?;
//! let id = seller.place(&order).await?;
//!
//! tuning.follow(id, |event| println!("{}", event.message)).await?;
//! let content = tuning.download(id, Path::new("model.enc"), |_| {}).await?;
//! tuning.acknowledge(id, content).await?;
//! tuning.decrypt(id, Path::new("model.enc"), Path::new("adapter")).await?;
//! # Ok(())
//! # }
//! ```

mod delivery;
mod error;
#[cfg(not(target_arch = "wasm32"))]
mod files;
mod jobs;
mod keys;
mod orders;
mod seller;

use std::sync::Arc;

pub use delivery::MAX_MODEL_BYTES;
pub use error::TuningError;
pub use infertab_bindings::Job;
use infertab_protocol::Address;
pub use infertab_protocol::{
    storage::Content,
    tuning::{
        DatasetFile, Event, Feature, FileId, JobId, Parameters, Progress, Service, SignedOrder,
        Stage, Status, Step,
    },
};
pub(crate) use keys::Keys;
pub use orders::{DEFAULT_DEADLINE, Price};
pub use seller::Seller;

use crate::shared::Shared;

/// Lists fine-tuning services, and sees the user's jobs through.
#[derive(Clone)]
pub struct FineTuning(pub(crate) Arc<Shared>);

impl FineTuning {
    /// The services that tune `model`, or all of them. It needs no wallet.
    pub async fn services(&self, model: Option<&str>) -> Result<Vec<Service>, TuningError> {
        let mut services = self.0.chain.tuning_services(None).await?;
        services.retain(|service| model.is_none_or(|name| service.offer.model(name).is_some()));
        Ok(services)
    }

    /// One service, as the chain lists it now.
    pub async fn seller(&self, provider: Address, service: &str) -> Result<Seller, TuningError> {
        Ok(Seller::new(self.clone(), self.0.chain.tuning_service(provider, service).await?)?)
    }
}
