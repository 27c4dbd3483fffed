use std::{
    collections::BTreeMap,
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use infertab_protocol::{Coins, tuning};
use serde::Deserialize;
use url::Url;

use super::{Launch, number};

/// The fine-tuning service.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FineTuning {
    /// Its name on chain.
    #[serde(default = "usual_name")]
    pub name: String,
    /// For each token of a dataset, in each epoch.
    pub price_per_token: Coins,
    /// No job costs less. A job takes up to five transactions of the provider's.
    #[serde(default)]
    pub minimum_fee: Coins,
    /// What the provider keeps of a delivery that is never acknowledged.
    #[serde(default = "usual_share")]
    pub share_percent: u8,
    /// How long a customer has to acknowledge a delivery.
    #[serde(default = "number::<72>")]
    pub collect_hours: NonZeroU32,
    /// Where datasets and encrypted models are kept.
    #[serde(default)]
    pub storage: Storage,
    /// This gateway's own folder for running jobs and deployed adapters, relative to the config file.
    #[serde(default = "usual_work")]
    pub work: PathBuf,
    /// How many jobs train at once.
    #[serde(default = "number::<1>")]
    pub slots: NonZeroU32,
    /// The GPUs by number, which are dealt out evenly to the slots.
    pub gpus: Option<Vec<u32>>,
    /// How many jobs may be waiting or training.
    #[serde(default = "number::<32>")]
    pub queue: NonZeroU32,
    /// How many of them may be one user's.
    #[serde(default = "number::<4>")]
    pub queue_per_user: NonZeroU32,
    /// How many of one user's jobs of the last day may be open, refunded or cheaper than their gas.
    /// By default it is twice `queue_per_user`, and at least 8.
    pub unpaid_jobs_per_day: Option<NonZeroU32>,
    /// The room for all datasets.
    #[serde(default = "number::<102_400>")]
    pub datasets_mib: NonZeroU32,
    /// The room for one user's datasets.
    #[serde(default = "number::<1024>")]
    pub datasets_mib_per_user: NonZeroU32,
    /// The Python that runs the built-in trainer. It needs torch, transformers and peft.
    #[serde(default = "usual_python")]
    pub python: PathBuf,
    /// Another trainer: its program and arguments.
    pub trainer: Option<Vec<String>>,
    /// More environment variables for the trainer.
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    /// A trainer that reports nothing for this long is hung.
    #[serde(default = "number::<1800>")]
    pub silence_seconds: NonZeroU32,
    /// How often the trainer saves what a job needs to go on after a stop.
    #[serde(default = "number::<300>")]
    pub checkpoint_seconds: NonZeroU32,
    /// The hardware, for the listing.
    #[serde(default)]
    pub quota: Quota,
    /// The base models.
    #[serde(default, rename = "model")]
    pub models: Vec<BaseModel>,
}

/// The hardware that a job gets.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Quota {
    pub cpu_count: u32,
    pub memory_gb: u32,
    pub gpu_count: u32,
    pub storage_gb: u32,
    pub gpu_type: String,
}

/// A model that can be tuned.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BaseModel {
    /// What customers call it.
    pub name: String,
    /// Its transformers folder, relative to the config file.
    pub weights: PathBuf,
    /// The inference service that runs the same weights, and so can serve its adapters.
    pub serve_on: Option<String>,
}

/// Where files are kept.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum Storage {
    /// A folder, relative to the config file.
    Folder(PathBuf),
    /// `s3://bucket/prefix`, with the usual `AWS_` variables.
    S3(Url),
}

/// How the provider proves that it runs in a TEE.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Attestation {
    /// The dstack agent: the path of its socket, or an http URL.
    pub agent: String,
    /// A caching service for Intel's certificates.
    pub pccs: Url,
}

fn usual_name() -> String {
    "fine-tuning".into()
}

fn usual_share() -> u8 {
    10
}

fn usual_work() -> PathBuf {
    "work".into()
}

fn usual_python() -> PathBuf {
    "python3".into()
}

impl Default for Storage {
    fn default() -> Self {
        Self::Folder("storage".into())
    }
}

impl TryFrom<String> for Storage {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if !text.is_empty() && !text.contains("://") {
            return Ok(Self::Folder(text.into()));
        }
        let bucket =
            |url: &Url| url.scheme() == "s3" && url.has_host() && url.username().is_empty();
        let url = text.parse().ok().filter(bucket);
        url.map(Self::S3).ok_or("`storage` is a folder, or s3://bucket/prefix")
    }
}

impl FineTuning {
    /// Makes its paths relative to the folder of the config file.
    pub(super) fn anchor(&mut self, folder: &Path) {
        let storage = match &mut self.storage {
            Storage::Folder(path) => Some(path),
            Storage::S3(_) => None,
        };
        // A bare program name is looked up on PATH.
        let python = Some(&mut self.python).filter(|python| python.components().count() > 1);
        let weights = self.models.iter_mut().map(|model| &mut model.weights);
        for path in weights.chain([&mut self.work]).chain(storage).chain(python) {
            let joined = folder.join(&path);
            *path = std::path::absolute(&joined).unwrap_or(joined);
        }
    }

    pub(crate) fn gpus_of(&self, slot: usize) -> Option<&[u32]> {
        let gpus = self.gpus.as_ref()?;
        gpus.chunks((gpus.len() / self.slots.get() as usize).max(1)).nth(slot)
    }

    /// Whether an engine takes its default share of the memory of a GPU that jobs train on.
    pub(crate) fn is_crowded_by(&self, launch: &Launch) -> bool {
        let shares = match (&self.gpus, &launch.gpus) {
            (Some(own), Some(others)) => own.iter().any(|gpu| others.contains(gpu)),
            _ => true,
        };
        let is_limited = launch.args.iter().any(|word| word.contains("gpu-memory-utilization"));
        shares && launch.gpu_memory_utilization.is_none() && !is_limited
    }

    pub(crate) fn model(&self, name: &str) -> Option<&BaseModel> {
        self.models.iter().find(|model| model.name == name)
    }

    pub(crate) fn offer(
        &self,
        public_url: &str,
        verifiability: &str,
        models: Vec<tuning::Model>,
    ) -> tuning::Offer {
        let Quota { cpu_count, memory_gb, gpu_count, storage_gb, gpu_type } = self.quota.clone();
        tuning::Offer {
            name: self.name.clone(),
            url: format!("{}/v1", public_url.trim_end_matches('/')),
            verifiability: verifiability.into(),
            quota: tuning::Quota { cpu_count, memory_gb, gpu_count, storage_gb, gpu_type },
            models,
            price_per_token: self.price_per_token.0,
            minimum_fee: self.minimum_fee.0,
            share: u16::from(self.share_percent) * 100,
            collect_time: self.collect_hours.get().saturating_mul(3600),
        }
    }
}
