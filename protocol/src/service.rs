use alloy_primitives::Address;
use serde::{Deserialize, Serialize};

use crate::{Amount, Prices};

/// What a provider says about one service. Every string is a stranger's text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Offer {
    /// Unique for its provider.
    pub name: String,
    /// `chatbot` or `embedding`.
    pub service_type: String,
    /// The OpenAI base URL.
    pub url: String,
    /// The value of `model` in a request.
    pub model: String,
    /// `signed`: answers come with a receipt. `attested`: the provider also says that it gives quotes.
    pub verifiability: String,
    /// Prices per token.
    #[serde(flatten)]
    pub prices: Prices,
    /// How far a user's bill may run ahead of their vouchers.
    pub credit: Amount,
    /// The output limit of a request that sets none.
    pub default_max_tokens: u32,
}

/// A service as the chain lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Service {
    /// Who is paid.
    pub provider: Address,
    /// The key that signs the provider's receipts.
    pub signer: Address,
    /// When the offer last changed, in Unix seconds.
    pub updated_at: u64,
    /// The offer.
    #[serde(flatten)]
    pub offer: Offer,
}
