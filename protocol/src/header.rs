use alloy_primitives::B256;
use serde::{Deserialize, Serialize};

use crate::{
    Amount, ChatId, Domain, Signature, SignedGrant, SigningKey, Terms, Voucher, WireError, wire,
};

/// The name of the request header that carries a [`BillingHeader`].
pub const BILLING_HEADER: &str = "x-infertab-billing";

/// The furthest that a header's deadline may lie ahead, in seconds.
pub const MAX_HEADER_LIFETIME: u64 = 3600;

/// A signed voucher with its grant: all that a provider needs to claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payment {
    /// The grant that is paying.
    pub grant: SignedGrant,
    /// The voucher's running total.
    pub total: Amount,
    /// The voucher's hash of terms.
    pub terms: B256,
    /// The device's signature of the voucher.
    pub signature: Signature,
}

impl Payment {
    /// Signs a voucher on `grant` with its device key.
    pub fn sign(
        domain: &Domain,
        device: &SigningKey,
        grant: SignedGrant,
        total: Amount,
        terms: B256,
    ) -> Self {
        let voucher = Voucher { grant: grant.message.id(), total, terms };
        Self { grant, total, terms, signature: device.sign(domain, voucher.hash()) }
    }

    /// The message that the device signed.
    pub fn voucher(&self) -> Voucher {
        Voucher { grant: self.grant.message.id(), total: self.total, terms: self.terms }
    }
}

/// Pays for one request, and is the provider's proof for settlement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BillingHeader {
    /// The grant and the voucher.
    pub payment: Payment,
    /// The terms whose hash the voucher holds.
    pub terms: Terms,
}

impl BillingHeader {
    /// The id of the answer to this request. It comes from signed fields and not from signature
    /// bytes, which anyone can vary.
    pub fn chat_id(&self) -> ChatId {
        ChatId::new(self.payment.grant.message.id(), self.terms.nonce)
    }

    /// The header's value.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads a header's value. It checks no signature.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }
}
