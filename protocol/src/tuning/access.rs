use alloy_primitives::Address;
use alloy_sol_types::SolStruct;
use serde::{Deserialize, Serialize};

use crate::{Domain, Signature, WireError, wire};

/// The furthest that an API key's expiry may lie ahead, in seconds.
pub const MAX_ACCESS_LIFETIME: u64 = 7 * 24 * 3600;

mod typed {
    alloy_sol_types::sol! {
        #[derive(serde::Serialize)]
        struct Access {
            address user;
            address provider;
            uint64 expiry;
        }
    }
}

/// A wallet's word that the bearer may use its files and jobs at one provider. It spends nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    /// The wallet.
    pub user: Address,
    /// The only provider that takes it.
    pub provider: Address,
    /// When it ends, in Unix seconds.
    pub expiry: u64,
}

/// An API key for the fine-tuning routes.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedAccess {
    /// What it allows.
    pub message: Access,
    /// The wallet's signature.
    pub signature: Signature,
}

impl Access {
    /// The message as typed data, for a wallet to show and sign.
    pub fn typed(&self) -> impl SolStruct + Serialize + use<> {
        typed::Access { user: self.user, provider: self.provider, expiry: self.expiry }
    }
}

impl SignedAccess {
    /// Whether its user signed it for this deployment.
    pub fn is_genuine(&self, domain: &Domain) -> bool {
        let hash = self.message.typed().eip712_hash_struct();
        self.signature.signer(domain, hash) == Some(self.message.user)
    }

    /// The key as text.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads a key. It checks no signature.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }
}
