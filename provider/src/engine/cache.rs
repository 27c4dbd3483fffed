//! Keeps customers' prompts apart in an engine's cache, and out of the counts that others see.

use infertab_protocol::{B256, Request, Route, keccak256};
use serde_json::{Map, Value, json};

use super::{Engine, Fields, facts::Kind, history::Prefixes};

/// Parts of a response that tell how much of the prompt was cached, or how fast it was read.
const TELLING: [&str; 4] = ["__verbose", "prompt_progress", "tokens_cached", "metrics"];

/// What a request's cached tokens are counted from.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Caching {
    /// Whether the engine's count is of this payer's prompts alone.
    is_private: bool,
    /// The tokens that repeat a prompt which the payer has paid for.
    repeated: u64,
    /// About how many tokens follow those.
    new: u64,
    /// Whether the engine's count may include a reading that nobody has paid for.
    has_unpaid: bool,
}

impl Engine {
    /// Salts a request with its payer's `secret`. Its prompt is looked up only if that can lower
    /// the price.
    pub(crate) fn isolate(
        &self,
        fields: &mut Fields,
        request: &Request,
        secret: B256,
        has_discount: bool,
        now: u64,
    ) -> (Caching, Option<Prefixes>) {
        // With salts of its own, a wallet keeps its users apart.
        let own = fields.get("cache_salt");
        let salt = keccak256([&secret[..], own.as_str().unwrap_or_default().as_bytes()].concat());
        fields.set("cache_salt", &json!(format!("{salt:x}")));
        let is_private = self.upstreams.iter().all(|upstream| match upstream.kind() {
            Kind::Vllm => true,
            Kind::Sglang => request.route != Route::Embedding,
            Kind::LlamaCpp | Kind::Other => false,
        });
        let mut caching = Caching { is_private, ..Caching::default() };
        let prefixes = has_discount.then(|| self.history.prefixes(secret, fields, request));
        if let Some(prefixes) = &prefixes {
            (caching.repeated, caching.new) = self.history.repeated(prefixes, now);
            // A second choice finds the prompt that the first has just cached.
            caching.has_unpaid = request.choices > 1 || self.history.has_unpaid(prefixes, now);
        }
        (caching, prefixes)
    }

    /// Notes a prompt that the engine may have read, with the tokens that were billed for it.
    pub(crate) fn remember(&self, prefixes: &Prefixes, billed: Option<u64>, now: u64) {
        match billed {
            Some(tokens) => self.history.note_paid(prefixes, tokens, now),
            None => self.history.note_unpaid(prefixes, now),
        }
    }
}

impl Caching {
    /// The cached tokens to bill and to show. vLLM gives its count only at a stream's end.
    pub(crate) fn tokens(&self, counted: Option<u64>, input: u64) -> u64 {
        // Even the lower of the two would show whether another customer has kept a guess cached.
        match counted.filter(|_| self.is_private) {
            Some(counted) if self.has_unpaid => counted.min(self.repeated).min(input),
            Some(counted) => counted.min(input),
            // An engine may have left out the very text that is repeated.
            None => self.repeated.min(input.saturating_sub(self.new)),
        }
    }

    /// Leaves `cached`, of `input` tokens, as all that a response or a chunk says of the cache.
    pub(crate) fn conceal(&self, fields: &mut Fields, input: u64, cached: u64) {
        TELLING.iter().for_each(|name| fields.remove(name));
        if let Value::Object(mut timings) = fields.get("timings") {
            // llama.cpp can also draft from other customers' text, and counts how well that went.
            timings.retain(|name, _| name.starts_with("predicted_"));
            timings.insert("cache_n".into(), cached.into());
            timings.insert("prompt_n".into(), (input - cached).into());
            fields.set("timings", &timings.into());
        }
        let Value::Object(mut usage) = fields.get("usage") else { return };
        let mut details = match usage.remove("prompt_tokens_details") {
            Some(Value::Object(details)) => details,
            _ => Map::new(),
        };
        let stated = details.get("cached_tokens").and_then(Value::as_u64);
        if self.is_private && stated.unwrap_or(0) == cached {
            return;
        }
        for counts in [&mut usage, &mut details] {
            counts.retain(|name, _| !name.contains("cache") && !name.contains("time"));
        }
        details.insert("cached_tokens".into(), cached.into());
        usage.insert("prompt_tokens_details".into(), details.into());
        fields.set("usage", &usage.into());
    }
}
