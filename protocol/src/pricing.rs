use serde::{Deserialize, Serialize};

use crate::Amount;

/// Prices per token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prices {
    /// For a prompt token.
    #[serde(rename = "inputPrice")]
    pub input: Amount,
    /// For a prompt token that the engine had cached. Never above `input`.
    #[serde(rename = "cachedInputPrice")]
    pub cached_input: Amount,
    /// For a generated token.
    #[serde(rename = "outputPrice")]
    pub output: Amount,
}

/// Token counts of one request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Usage {
    /// All prompt tokens, the cached ones included.
    pub input_tokens: u64,
    /// The prompt tokens that the engine had cached.
    pub cached_tokens: u64,
    /// Generated tokens, over all choices.
    pub output_tokens: u64,
}

impl Prices {
    /// How many tokens a price is for where people read or type it.
    pub const MILLION: u64 = crate::amount::MILLION;

    /// What `usage` costs.
    pub fn fee(&self, usage: Usage) -> Amount {
        let cached = usage.cached_tokens.min(usage.input_tokens);
        self.input * (usage.input_tokens - cached)
            + self.cached_input * cached
            + self.output * usage.output_tokens
    }

    /// Whether no price is above its counterpart in `agreed`.
    pub fn within(&self, agreed: &Self) -> bool {
        self.input <= agreed.input
            && self.cached_input <= agreed.cached_input
            && self.output <= agreed.output
    }
}
