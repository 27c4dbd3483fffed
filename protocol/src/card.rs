use serde::{Deserialize, Serialize};

/// What a gateway says about its model at `GET models`, beyond its offer. `None` means that it does
/// not say. Nothing here is signed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ModelCard {
    /// The most tokens in one prompt and its answer together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub context_length: Option<u64>,
    /// Whether it can call tools.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tools: Option<bool>,
    /// Whether it takes pictures.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vision: Option<bool>,
    /// Whether it reasons before it answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reasoning: Option<bool>,
    /// Whether an answer can be paid for as it flows.
    pub pay_as_it_flows: bool,
}

impl ModelCard {
    /// Reads an entry of `GET models`. A field of the wrong type says nothing.
    pub fn of(model: &serde_json::Value) -> Self {
        Self {
            context_length: model["context_length"].as_u64(),
            tools: model["tools"].as_bool(),
            vision: model["vision"].as_bool(),
            reasoning: model["reasoning"].as_bool(),
            pay_as_it_flows: model["pay_as_it_flows"] == true,
        }
    }
}
