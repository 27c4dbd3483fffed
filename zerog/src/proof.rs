use alloy::hex;
use infertab_protocol::Address;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::token::personal_signer;

/// A provider's signature over the hashes of a request and its response. It covers no fee.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proof {
    /// The two hashes with a colon between them. A centralized provider adds more.
    pub text: String,
    /// An EIP-191 signature of the text.
    pub signature: String,
}

impl Proof {
    /// Who signed it.
    pub fn signer(&self) -> Option<Address> {
        personal_signer(&self.signature, &self.text)
    }

    pub(crate) fn is_about(&self, exchange: &str) -> bool {
        self.text
            .strip_prefix(exchange)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(':'))
    }
}

/// Hashes a request, and its response as the bytes pass.
pub(crate) struct Exchange {
    request: String,
    response: Sha256,
}

impl Exchange {
    pub(crate) fn new(request: &[u8]) -> Self {
        Self { request: hex::encode(Sha256::digest(request)), response: Sha256::new() }
    }

    pub(crate) fn pass(&mut self, bytes: &[u8]) {
        self.response.update(bytes);
    }

    pub(crate) fn text(&self) -> String {
        format!("{}:{}", self.request, hex::encode(self.response.clone().finalize()))
    }
}
