//! What audits have found, kept in the journal for routers.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{journal::Journal, store::StoreError};

const NOTE: &str = "model audits 1";

/// What an audit says of a provider's model. None of these is proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ModelVerdict {
    /// Enough answers score as honest ones do.
    #[serde(rename = "consistent")]
    Consistent,
    /// Too many answers do not.
    #[serde(rename = "differs from the reference")]
    Differs,
    /// Neither can be said.
    #[serde(rename = "too little evidence")]
    TooLittleEvidence,
}

impl fmt::Display for ModelVerdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The last audit of one provider's model.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audited {
    /// The seller.
    pub provider: String,
    /// The model.
    pub model: String,
    /// What was found.
    pub verdict: ModelVerdict,
    /// How recent its answers are, in Unix seconds. Auditing them again does not move that.
    pub as_of: u64,
}

impl Journal {
    /// The last audit of each provider and model.
    pub async fn audits(&self) -> Result<Vec<Audited>, StoreError> {
        self.read_note(NOTE)
    }

    /// Records an audit in place of the last one of its provider and model.
    pub async fn record_audit(&self, audit: Audited) -> Result<(), StoreError> {
        let replace = move |all: &mut Vec<Audited>| {
            all.retain(|it| (&it.provider, &it.model) != (&audit.provider, &audit.model));
            all.push(audit);
        };
        self.note(NOTE.into(), replace).await
    }

    /// Removes the audits that `is_unwanted` picks.
    pub async fn forget_audits(
        &self,
        is_unwanted: impl Fn(&Audited) -> bool + Send + 'static,
    ) -> Result<(), StoreError> {
        self.note(NOTE.into(), move |all: &mut Vec<_>| all.retain(|it| !is_unwanted(it))).await
    }
}
