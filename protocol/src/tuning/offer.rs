use alloy_primitives::{Address, B256};
use serde::{Deserialize, Serialize};

use crate::Amount;

/// The hardware that a job gets, on the provider's word.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs)]
pub struct Quota {
    pub cpu_count: u32,
    pub memory_gb: u32,
    pub gpu_count: u32,
    pub storage_gb: u32,
    pub gpu_type: String,
}

/// A base model that can be tuned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Model {
    /// What customers call it.
    pub name: String,
    /// The storage root of the list of its files.
    pub root: B256,
}

/// What a provider says about one fine-tuning service. Every string is a stranger's text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Offer {
    /// Unique for its provider.
    pub name: String,
    /// The OpenAI base URL.
    pub url: String,
    /// `signed` or `attested`.
    pub verifiability: String,
    /// The hardware.
    pub quota: Quota,
    /// The base models.
    pub models: Vec<Model>,
    /// For each token of the dataset, in each epoch.
    pub price_per_token: Amount,
    /// No job costs less.
    pub minimum_fee: Amount,
    /// What the provider keeps of a delivery that is never acknowledged, in hundredths of a percent.
    pub share: u16,
    /// The seconds that a customer has to acknowledge a delivery.
    pub collect_time: u32,
}

impl Offer {
    /// What a job costs.
    pub fn fee(&self, tokens: u64, epochs: u32) -> Amount {
        (self.price_per_token * tokens * u64::from(epochs)).max(self.minimum_fee)
    }

    /// The model of this name.
    pub fn model(&self, name: &str) -> Option<&Model> {
        self.models.iter().find(|model| model.name == name)
    }
}

/// A fine-tuning service as the chain lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Service {
    /// Who is paid.
    pub provider: Address,
    /// The key that signs the provider's deliveries.
    pub signer: Address,
    /// When the offer last changed, in Unix seconds.
    pub updated_at: u64,
    /// Whether a new job would have to wait.
    pub occupied: bool,
    /// The offer.
    #[serde(flatten)]
    pub offer: Offer,
}
