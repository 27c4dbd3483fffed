use std::{fmt, str::FromStr};

use alloy_primitives::{Address, B256, keccak256};
use alloy_sol_types::SolStruct;
use serde::{Deserialize, Serialize};

use crate::{Amount, Domain, Prices, Signature, SigningKey, Usage, WireError, wire};

/// The name of the response header that carries a [`SignedReceipt`]. A stream carries it as an SSE
/// comment of this name, a space and the value.
pub const RECEIPT_HEADER: &str = "x-infertab-receipt";

mod typed {
    alloy_sol_types::sol! {
        struct Receipt {
            bytes32 voucher;
            string model;
            bytes32 request;
            bytes32 response;
            bytes32 answer;
            bytes32 extras;
            uint64 inputTokens;
            uint64 cachedTokens;
            uint64 outputTokens;
            uint128 inputPrice;
            uint128 cachedInputPrice;
            uint128 outputPrice;
            uint128 fee;
            uint8 outcome;
        }
    }
}

/// The `id` of a response. The customer knows it before sending, so the receipt of a lost
/// response can still be fetched. The chain never sees the nonce, so onlookers cannot derive it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ChatId(B256);

impl ChatId {
    /// The id of the request with this nonce on this grant.
    pub fn new(grant: B256, nonce: B256) -> Self {
        Self(keccak256([grant, nonce].concat()))
    }

    /// The id of a request that is paid in another way than by a grant.
    pub fn of_guest(id: B256) -> Self {
        Self(id)
    }
}

impl fmt::Display for ChatId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "chatcmpl-{:x}", self.0)
    }
}

impl FromStr for ChatId {
    type Err = WireError;
    fn from_str(text: &str) -> Result<Self, WireError> {
        let digits = text.trim().strip_prefix("chatcmpl-").ok_or(WireError::ChatId)?;
        digits.parse().map(Self).map_err(|_| WireError::ChatId)
    }
}

impl From<ChatId> for String {
    fn from(id: ChatId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for ChatId {
    type Error = WireError;
    fn try_from(text: String) -> Result<Self, WireError> {
        text.parse()
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    /// The whole answer was produced.
    Completed = 0,
    /// The customer dropped the stream. It costs the tokens produced.
    Cancelled = 1,
    /// The engine failed. It costs nothing.
    Failed = 2,
}

/// A provider's statement of what it answered and charged. Hashes are Keccak-256.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The struct hash of the voucher that it answers.
    pub voucher: B256,
    /// The model, as listed.
    pub model: String,
    /// The hash of the request body.
    pub request: B256,
    /// The hash of the response. See [`Transcript`](crate::Transcript).
    pub response: B256,
    /// The hash of [`Answer::text`](crate::Answer::text).
    pub answer: B256,
    /// The hash of [`Answer::extras`](crate::Answer::extras).
    pub extras: B256,
    /// The tokens billed.
    #[serde(flatten)]
    pub usage: Usage,
    /// The prices charged.
    #[serde(flatten)]
    pub prices: Prices,
    /// What the request costs.
    pub fee: Amount,
    /// How it ended.
    pub outcome: Outcome,
}

impl Receipt {
    /// The EIP-712 struct hash.
    pub fn hash(&self) -> B256 {
        typed::Receipt {
            voucher: self.voucher,
            model: self.model.clone(),
            request: self.request,
            response: self.response,
            answer: self.answer,
            extras: self.extras,
            inputTokens: self.usage.input_tokens,
            cachedTokens: self.usage.cached_tokens,
            outputTokens: self.usage.output_tokens,
            inputPrice: self.prices.input.units(),
            cachedInputPrice: self.prices.cached_input.units(),
            outputPrice: self.prices.output.units(),
            fee: self.fee.units(),
            outcome: self.outcome as u8,
        }
        .eip712_hash_struct()
    }

    /// Signs the receipt with the provider's signer.
    pub fn sign(self, domain: &Domain, signer: &SigningKey) -> SignedReceipt {
        SignedReceipt { signature: signer.sign(domain, self.hash()), message: self }
    }
}

/// A receipt and its signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedReceipt {
    /// The receipt.
    pub message: Receipt,
    /// The signature of the provider's signer.
    pub signature: Signature,
}

impl SignedReceipt {
    /// Who signed it.
    pub fn signer(&self, domain: &Domain) -> Option<Address> {
        self.signature.signer(domain, self.message.hash())
    }

    /// The value of the response header or the SSE comment.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads that value. It checks no signature.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }
}
