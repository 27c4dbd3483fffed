use std::{
    collections::BTreeMap,
    num::{NonZeroU16, NonZeroU32},
};

use infertab_protocol::{Coins, ModelCard, Offer, Prices, parse_weights};
use serde::{Deserialize, Deserializer, de};
use url::Url;

use super::{is_http, number};

/// What kind of requests a service takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ServiceType {
    /// Whatever the engine serves: chat, text completions, embeddings.
    #[default]
    Chatbot,
    /// Embeddings alone.
    Embedding,
}

/// One service.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Service {
    /// Its name on chain and in its URL.
    pub name: String,
    /// What it takes.
    #[serde(default, rename = "type")]
    pub service_type: ServiceType,
    /// The model, as the engine names it.
    pub model: String,
    /// The OpenAI base URL of each engine that is already running.
    #[serde(default, rename = "engine_url", deserialize_with = "one_or_more")]
    pub engine_urls: Vec<Url>,
    /// The engines that the gateway starts.
    #[serde(default, rename = "launch")]
    pub launches: Vec<Launch>,
    /// The environment variable that holds the engines' API key.
    pub engine_key_env: Option<String>,
    /// Per prompt token.
    pub input_price: Coins,
    /// Per cached prompt token. Without it, the input price.
    pub cached_input_price: Option<Coins>,
    /// Per generated token.
    pub output_price: Coins,
    /// How far a user's bill may run ahead of their vouchers.
    #[serde(default)]
    pub credit: Coins,
    /// The output limit of a request that sets none.
    #[serde(default = "number::<512>")]
    pub default_max_tokens: NonZeroU32,
    /// The most tokens in a prompt and its answer, for engines that do not say.
    pub context_length: Option<NonZeroU32>,
    /// Whether the model calls tools, for engines that do not say.
    pub tools: Option<bool>,
    /// Whether it takes pictures, likewise.
    pub vision: Option<bool>,
    /// Whether it reasons, likewise.
    pub reasoning: Option<bool>,
    /// The exact weights that it runs, which the gateway then states over its signature.
    #[serde(default, deserialize_with = "exact_weights")]
    pub weights_id: Option<String>,
    /// The precision that they run in. It goes with `weights_id`.
    pub quantization: Option<String>,
}

/// A vLLM server that the gateway starts on loopback, and keeps running.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Launch {
    /// Its port.
    pub port: NonZeroU16,
    /// The program, and the arguments before the model.
    #[serde(default = "vllm_serve")]
    pub command: Vec<String>,
    /// The folder or hub name to load. Without it, the service's model.
    pub weights: Option<String>,
    /// The GPUs that it may use, by number.
    pub gpus: Option<Vec<u32>>,
    /// Over how many GPUs the model is split.
    pub tensor_parallel_size: Option<NonZeroU32>,
    /// The share of each GPU's memory that it takes.
    pub gpu_memory_utilization: Option<f64>,
    /// The context length.
    pub max_model_len: Option<NonZeroU32>,
    /// More arguments.
    #[serde(default)]
    pub args: Vec<String>,
    /// More environment variables.
    #[serde(default)]
    pub env: BTreeMap<String, String>,
}

fn vllm_serve() -> Vec<String> {
    vec!["vllm".into(), "serve".into()]
}

fn exact_weights<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    parse_weights(&String::deserialize(deserializer)?).map(Some).map_err(de::Error::custom)
}

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Url>, D::Error> {
    let values = match toml::Value::deserialize(deserializer)? {
        toml::Value::Array(values) => values,
        value => vec![value],
    };
    let urls = values.iter().map(|value| value.as_str()?.parse().ok().filter(is_http));
    urls.collect::<Option<_>>().ok_or_else(|| {
        de::Error::custom(
            "`engine_url` must be a URL such as \"http://127.0.0.1:8000/v1\", or a list of them",
        )
    })
}

impl Service {
    pub(super) fn prices(&self) -> Prices {
        Prices {
            input: self.input_price.0,
            cached_input: self.cached_input_price.unwrap_or(self.input_price).0,
            output: self.output_price.0,
        }
    }

    /// What the file says of the model.
    pub(crate) fn card(&self) -> ModelCard {
        let mut card = ModelCard::default();
        card.context_length = self.context_length.map(|length| length.get().into());
        (card.tools, card.vision, card.reasoning) = (self.tools, self.vision, self.reasoning);
        card
    }

    /// Its listing, on a gateway that customers reach at `public_url`.
    pub fn offer(&self, public_url: &str, verifiability: &str) -> Offer {
        Offer {
            name: self.name.clone(),
            service_type: match self.service_type {
                ServiceType::Chatbot => "chatbot".into(),
                ServiceType::Embedding => "embedding".into(),
            },
            url: format!("{}/services/{}/v1", public_url.trim_end_matches('/'), self.name),
            model: self.model.clone(),
            verifiability: verifiability.into(),
            prices: self.prices(),
            credit: self.credit.0,
            default_max_tokens: self.default_max_tokens.get(),
        }
    }
}
