use std::{fmt, str::FromStr};

use alloy_primitives::{Address, B256, Bytes, FixedBytes};
use alloy_sol_types::SolStruct;
use serde::{Deserialize, Serialize};

use crate::{Amount, Signature, WireError, storage::Content, wire};

/// The name of the request header that carries a [`SignedOrder`].
pub const ORDER_HEADER: &str = "x-infertab-order";
/// How the `model` of every fine-tuned adapter starts.
pub const ADAPTER_PREFIX: &str = "ft:";
const JOB_PREFIX: &str = "ftjob-";

mod typed {
    use crate::signing::as_string;

    alloy_sol_types::sol! {
        #[derive(serde::Serialize)]
        struct Order {
            address user;
            address provider;
            address signer;
            string service;
            #[serde(serialize_with = "as_string")]
            uint128 fee;
            bytes32 dataset;
            uint64 datasetSize;
            bytes32 model;
            bytes32 parameters;
            uint64 acceptBy;
            uint64 deadline;
            uint16 share;
            uint32 collectTime;
            bytes encryptionKey;
            bytes32 nonce;
        }

        struct Delivery {
            bytes32 job;
            bytes32 root;
            uint64 size;
        }

        struct Release {
            bytes32 job;
            bytes encryptedSecret;
        }
    }
}

/// All the terms of one job, which the customer's wallet signs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Order {
    /// The wallet.
    pub user: Address,
    /// Who is paid.
    pub provider: Address,
    /// The key that must sign the delivery and the release.
    pub signer: Address,
    /// The service's name.
    pub service: String,
    /// The whole price.
    pub fee: Amount,
    /// The dataset, as it was uploaded.
    pub dataset: Content,
    /// The base model's root.
    pub model: B256,
    /// The Keccak-256 hash of the parameters' text.
    pub parameters: B256,
    /// The order is void unless it is accepted by then.
    pub accept_by: u64,
    /// The fee is refunded unless a model is delivered by then.
    pub deadline: u64,
    /// The service's listed share.
    pub share: u16,
    /// The service's listed time to collect.
    pub collect_time: u32,
    /// The compressed secp256k1 key to which the model's secret is encrypted.
    pub encryption_key: FixedBytes<33>,
    /// Tells apart jobs that are otherwise the same.
    pub nonce: B256,
}

impl Order {
    /// The job that the order makes.
    pub fn id(&self) -> JobId {
        JobId(self.typed().eip712_hash_struct())
    }

    /// The order as typed data, for a wallet to show and sign.
    pub fn typed(&self) -> impl SolStruct + Serialize + use<> {
        typed::Order {
            user: self.user,
            provider: self.provider,
            signer: self.signer,
            service: self.service.clone(),
            fee: self.fee.units(),
            dataset: self.dataset.root,
            datasetSize: self.dataset.size,
            model: self.model,
            parameters: self.parameters,
            acceptBy: self.accept_by,
            deadline: self.deadline,
            share: self.share,
            collectTime: self.collect_time,
            encryptionKey: self.encryption_key.into(),
            nonce: self.nonce,
        }
    }
}

/// An order, the wallet's consent to it, and the parameters that it names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedOrder {
    /// The order.
    pub message: Order,
    /// The wallet's signature.
    pub signature: Signature,
    /// The JSON whose hash the order holds.
    pub parameters: String,
}

impl SignedOrder {
    /// The header's value.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads a header's value. It checks no signature.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }
}

/// What the provider's signer signs to deliver an encrypted model.
pub fn delivery_hash(job: JobId, Content { root, size }: Content) -> B256 {
    typed::Delivery { job: job.0, root, size }.eip712_hash_struct()
}

/// What the provider's signer signs to release a model's secret.
pub fn release_hash(job: JobId, encrypted_secret: Bytes) -> B256 {
    typed::Release { job: job.0, encryptedSecret: encrypted_secret }.eip712_hash_struct()
}

/// Where a job's money is, on chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// No provider has accepted such an order.
    #[default]
    None,
    /// The fee is locked, and a model is owed.
    Running,
    /// The encrypted model waits for the customer.
    Delivered,
    /// The customer has it, and its secret is owed.
    Acknowledged,
    /// The secret is released, and the provider has the fee.
    Paid,
    /// The whole fee is back in the customer's ledger.
    Refunded,
    /// The delivery was never acknowledged. The provider has its share, and the customer the rest.
    Abandoned,
    /// The customer voided the order before it was accepted.
    Withdrawn,
}

impl Stage {
    /// In the order of the contract's numbers.
    pub const ALL: [Self; 8] = {
        use Stage::*;
        [None, Running, Delivered, Acknowledged, Paid, Refunded, Abandoned, Withdrawn]
    };

    /// Whether the fee is locked.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Running | Self::Delivered | Self::Acknowledged)
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "not accepted",
            Self::Running => "running",
            Self::Delivered => "delivered",
            Self::Acknowledged => "acknowledged",
            Self::Paid => "paid",
            Self::Refunded => "refunded",
            Self::Abandoned => "abandoned",
            Self::Withdrawn => "withdrawn",
        })
    }
}

/// A job's name: `ftjob-` and the hash of its order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct JobId(pub B256);

/// Some text is not a [`JobId`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a job id is `ftjob-` and 64 hex digits. `infertab finetune list` shows yours")]
pub struct JobIdError;

impl JobId {
    /// The `model` by which its owner asks the job's adapter.
    pub fn adapter(&self) -> String {
        format!("{ADAPTER_PREFIX}{:x}", self.0)
    }
}

impl FromStr for JobId {
    type Err = JobIdError;

    /// Also takes the adapter's name, and the bare hash.
    fn from_str(text: &str) -> Result<Self, JobIdError> {
        let text = text.trim();
        let digits = text.strip_prefix(JOB_PREFIX).or(text.strip_prefix(ADAPTER_PREFIX));
        digits.unwrap_or(text).parse().map(Self).map_err(|_| JobIdError)
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{JOB_PREFIX}{:x}", self.0)
    }
}

impl TryFrom<String> for JobId {
    type Error = JobIdError;

    fn try_from(text: String) -> Result<Self, JobIdError> {
        text.parse()
    }
}

impl From<JobId> for String {
    fn from(id: JobId) -> Self {
        id.to_string()
    }
}
