//! The bodies of a provider's own fine-tuning routes.

use std::fmt;

use alloy_primitives::{Address, B256, FixedBytes, keccak256};
use serde::{Deserialize, Serialize};

use super::{JobId, dataset::Summary};
use crate::{Amount, storage::Content};

/// A dataset goes up in parts of this size, so that a broken transfer loses little.
pub const PART: u64 = 4 << 20;

/// A dataset's name at a provider: `file-` and a hash of its owner and content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct FileId(FixedBytes<20>);

impl FileId {
    /// The same for the same bytes, so a provider cannot pass another dataset off under it.
    pub fn of(user: Address, content: Content) -> Self {
        let hash = keccak256([&user[..], &content.root[..], &content.size.to_be_bytes()].concat());
        Self(FixedBytes::from_slice(&hash[..20]))
    }
}

impl std::str::FromStr for FileId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.trim().strip_prefix("file-").and_then(|digits| digits.parse().ok());
        digits.map(Self).ok_or("a file id is `file-` and 40 hex digits. An upload returns one")
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "file-{:x}", self.0)
    }
}

impl TryFrom<String> for FileId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<FileId> for String {
    fn from(id: FileId) -> Self {
        id.to_string()
    }
}

/// A dataset that a provider holds and has checked. The first four fields are OpenAI's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetFile {
    /// Its name there.
    pub id: FileId,
    /// What its owner called it.
    pub filename: String,
    /// Its length.
    pub bytes: u64,
    /// When it was uploaded, in Unix seconds.
    pub created_at: u64,
    /// Its storage root.
    pub root: B256,
    /// What it holds.
    #[serde(flatten)]
    pub summary: Summary,
}

impl DatasetFile {
    /// Its root and length.
    pub fn content(&self) -> Content {
        Content { root: self.root, size: self.bytes }
    }
}

/// Begins an upload, or ends one whose parts have all arrived.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transfer {
    /// What is uploaded.
    #[serde(flatten)]
    pub content: Content,
    /// What to call it.
    pub filename: String,
}

/// Has a provider fetch a dataset from 0G Storage, where it lies encrypted.
#[derive(Clone, Serialize, Deserialize)]
pub struct Import {
    /// The dataset itself.
    #[serde(flatten)]
    pub content: Content,
    /// What to call it.
    pub filename: String,
    /// The [`sealed`](super::sealed) file that holds it.
    pub sealed: Content,
    /// What opens that.
    pub secret: B256,
}

/// Something that a provider can do beyond the first release, as its `ready` route lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Feature {
    /// It trains on tools and tool calls.
    Tools,
    /// It takes `validation_split`.
    Validation,
    /// It takes datasets from 0G Storage, and puts models there.
    Storage,
    /// One of a later release.
    #[serde(other)]
    Unknown,
}

/// The reply to a [`Transfer`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Missing {
    /// The numbers of the parts that have not arrived, from zero.
    pub missing: Vec<u64>,
    /// The file, once it is whole.
    pub file: Option<DatasetFile>,
}

/// Asks what a job would cost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EstimateRequest {
    /// The dataset.
    pub file: FileId,
    /// The base model's name.
    pub model: String,
    /// The training parameters.
    #[serde(default)]
    pub parameters: super::Parameters,
}

/// What a model's tokenizer makes of a dataset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// The tokens of one epoch.
    pub tokens: u64,
    /// The examples that are cut off at `max_length`.
    #[serde(default)]
    pub truncated: u64,
}

/// The exact price of a job.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Estimate {
    /// What it comes from.
    #[serde(flatten)]
    pub count: Count,
    /// The fee.
    pub fee: Amount,
    /// Whether the provider says that it can serve the adapter afterwards.
    #[serde(default)]
    pub deployable: bool,
}

/// How the training stands, in OpenAI's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

/// One step of training.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// The steps done.
    pub step: u64,
    /// All the steps.
    pub steps: u64,
    /// The training loss.
    pub loss: f64,
}

/// A line of a job's log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    /// Counts from one.
    pub number: u64,
    /// Unix seconds.
    pub created_at: u64,
    /// The provider's text.
    pub message: String,
    /// Set when it reports a step.
    pub metrics: Option<Step>,
}

/// A job as its provider sees it. Only the chain says where its money is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// The job.
    pub id: JobId,
    /// How the training stands.
    pub status: Status,
    /// Why it failed.
    pub error: Option<String>,
    /// The latest step.
    pub latest: Option<Step>,
    /// The inference service on which its adapter is deployed.
    pub deployed_on: Option<String>,
    /// The next events after the one asked for, oldest first.
    pub events: Vec<Event>,
}
