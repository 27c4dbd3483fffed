//! One model of a service, as the provider's `/v1/models` describes it. No I/O.

use infertab_protocol::ModelCard;
use serde_json::Value;

use crate::tariff::{Tariff, positive};

/// A request that has no output limit is sent with this one, unless the model's own is lower.
const DEFAULT_MAX_TOKENS: u32 = 2048;

/// What a provider allows each wallet in a minute.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RateLimits {
    pub(crate) requests: Option<u64>,
    pub(crate) tokens: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub(crate) id: String,
    pub(crate) tariff: Tariff,
    pub(crate) card: ModelCard,
    pub(crate) default_max_tokens: u32,
    /// The name under which it takes an output limit. The provider would rename the other.
    pub(crate) limit_field: &'static str,
    pub(crate) rate_limits: RateLimits,
}

impl Model {
    /// `entry` is null for a model that only the chain names.
    pub(crate) fn new(id: &str, on_chain: &Tariff, entry: &Value) -> Self {
        let takes = |parameter| has(&entry["supported_parameters"], parameter);
        let longest = positive(&entry["max_completion_tokens"]).and_then(|it| it.try_into().ok());
        let limits = &entry["rate_limits"];
        Self {
            id: id.into(),
            tariff: on_chain.amended(&entry["pricing"]),
            card: card(entry),
            default_max_tokens: DEFAULT_MAX_TOKENS.min(longest.unwrap_or(u32::MAX)),
            limit_field: match (takes("max_tokens"), takes("max_completion_tokens")) {
                (Some(false), Some(true)) => "max_completion_tokens",
                _ => "max_tokens",
            },
            rate_limits: RateLimits {
                requests: positive(&limits["requests_per_minute"]),
                tokens: positive(&limits["tokens_per_minute"]),
            },
        }
    }
}

pub(crate) fn card(entry: &Value) -> ModelCard {
    let (mut card, parameters) = (ModelCard::default(), &entry["supported_parameters"]);
    card.context_length = positive(&entry["context_length"]);
    card.tools = has(parameters, "tools");
    card.vision = has(&entry["architecture"]["input_modalities"], "image");
    // A model can reason with no parameter for it, so the lack of one says nothing.
    let reasons = ["reasoning", "reasoning_effort"].map(|name| has(parameters, name));
    card.reasoning = reasons.contains(&Some(true)).then_some(true);
    card
}

fn has(list: &Value, name: &str) -> Option<bool> {
    list.as_array().map(|list| list.iter().any(|item| item == name))
}
