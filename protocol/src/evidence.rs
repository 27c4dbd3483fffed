//! One request and its answer, with all that ties them to their provider.

use alloy_primitives::{Address, keccak256};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Assembly, Domain, Outcome, SignedReceipt, SignedStatement, Transcript};

/// What an audit replays. It names no wallet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Evidence {
    /// The format: [`Evidence::VERSION`].
    pub version: u32,
    /// When the answer ended, in Unix seconds. It is not signed.
    pub at: u64,
    /// The chain that the signatures are bound to.
    pub chain_id: u64,
    /// The inference contract that they are bound to.
    pub contract: Address,
    /// The provider. Only the chain shows that `signer` is its key.
    pub provider: Address,
    /// The service's name.
    pub service: String,
    /// Who signed the receipt and the statement.
    pub signer: Address,
    /// The request's body.
    pub request: String,
    /// The response.
    pub response: Recorded,
    /// It holds the hashes of both.
    pub receipt: SignedReceipt,
    /// What the provider said at the time that it runs, if anything.
    pub statement: Option<SignedStatement>,
    /// Picks the part of a long answer that is scored. The provider never learns it.
    pub salt: u32,
}

/// A response as it arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Recorded {
    /// Its body.
    Whole(String),
    /// The data of each event before `[DONE]`.
    Stream(Vec<String>),
}

/// Why some [`Evidence`] does not hold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum EvidenceError {
    #[error("it is not evidence of an answer ({0})")]
    Malformed(String),
    #[error("it has format {0}, and this infertab reads format {known}. Upgrade infertab", known = Evidence::VERSION)]
    Version(u64),
    #[error("the receipt is not signed by {0}")]
    Signer(Address),
    #[error("the request is not the one that the provider signed for")]
    Request,
    #[error("the response is not the whole one that the provider signed")]
    Response,
    #[error("the statement of weights is not its signer's, or is about another service")]
    Statement,
}

impl Evidence {
    /// The format that this release writes.
    pub const VERSION: u32 = 1;

    /// Reads one, and [checks](Self::check) it.
    pub fn parse(json: &str) -> Result<Self, EvidenceError> {
        let malformed = |error: serde_json::Error| {
            EvidenceError::Malformed(format!("at column {}", error.column()))
        };
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let Versioned { version } = serde_json::from_str(json).map_err(malformed)?;
        if version != u64::from(Self::VERSION) {
            return Err(EvidenceError::Version(version));
        }
        let evidence: Self = serde_json::from_str(json).map_err(malformed)?;
        evidence.check().map(|()| evidence)
    }

    /// Checks that its signer has vouched for this very request, response and statement.
    pub fn check(&self) -> Result<(), EvidenceError> {
        let require = |holds: bool, error| if holds { Ok(()) } else { Err(error) };
        let (domain, receipt) = (Domain::new(self.chain_id, self.contract), &self.receipt.message);
        require(
            self.receipt.signer(&domain) == Some(self.signer),
            EvidenceError::Signer(self.signer),
        )?;
        require(keccak256(&self.request) == receipt.request, EvidenceError::Request)?;
        let mut transcript = Transcript::default();
        match &self.response {
            Recorded::Whole(body) => transcript.body(body.as_bytes()),
            Recorded::Stream(events) => events.iter().for_each(|data| transcript.event(data)),
        }
        let is_whole =
            transcript.hash() == receipt.response && receipt.outcome == Outcome::Completed;
        require(is_whole && self.response.has_its_own_seams(), EvidenceError::Response)?;
        let subject = (self.provider, &*self.service, self.model());
        let is_stated = |it: &SignedStatement| it.is_about(&domain, self.signer, subject);
        require(self.statement.iter().all(is_stated), EvidenceError::Statement)
    }

    /// The model that the provider signed for.
    pub fn model(&self) -> &str {
        &self.receipt.message.model
    }
}

impl Recorded {
    /// The hash does not show where events part, so joining two would hide both from a reader.
    fn has_its_own_seams(&self) -> bool {
        let is_json = |text: &String| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        match self {
            Self::Whole(body) => is_json(body),
            Self::Stream(events) => events.iter().all(|data| !data.contains('\n') || is_json(data)),
        }
    }

    /// As one whole response.
    pub fn to_json(&self) -> Value {
        match self {
            Self::Whole(body) => serde_json::from_str(body).unwrap_or_default(),
            Self::Stream(events) => {
                let mut assembly = Assembly::default();
                events.iter().for_each(|data| assembly.add(data));
                assembly.finish()
            }
        }
    }
}
