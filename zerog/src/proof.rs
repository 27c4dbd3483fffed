use alloy::hex;
use infertab_broker::journal::Coverage;
use infertab_protocol::Address;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::token::personal_signer;

/// The response header with the id by which an answer's signature is fetched.
pub(crate) const RESPONSE_KEY: &str = "zg-res-key";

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

    /// 0G's provider hashes a request after it has rewritten it, so that hash may well differ.
    pub(crate) fn coverage(&self, exchange: &Exchange) -> Coverage {
        let mut hashes = self.text.split(':');
        match (hashes.next(), hashes.next()) {
            (_, response) if response != Some(&exchange.response_hash()) => Coverage::Nothing,
            (request, _) if request == Some(&exchange.request) => Coverage::Request,
            _ => Coverage::Answer,
        }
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

    fn response_hash(&self) -> String {
        hex::encode(self.response.clone().finalize())
    }

    pub(crate) fn text(&self) -> String {
        format!("{}:{}", self.request, self.response_hash())
    }
}
