//! LoRA adapters on vLLM, which loads them while it runs.

use std::{collections::BTreeMap, path::PathBuf};

use infertab_protocol::{Fault, FaultCode};
use serde_json::{Value, json};

use super::{Engine, Upstream, failure};

/// Shorter than a block of the prefix cache, so that each request computes it anew.
const PROBE: &str = "Question: What is it? Answer:";
const PROBES: usize = 3;

pub(crate) struct Adapter {
    /// The `model` by which the engine knows it.
    pub(crate) name: String,
    /// The engine must see this folder under the same path.
    pub(crate) folder: PathBuf,
}

/// The likeliest next tokens, with their logprobs.
type Odds = BTreeMap<String, f64>;

/// llama.cpp would answer any model's name from its base model.
pub(super) fn unsupported() -> Fault {
    failure("it cannot load this adapter")
}

impl Adapter {
    /// The reply is not looked at, since vLLM refuses an adapter that it already has.
    pub(super) async fn load_on(&self, upstream: &Upstream) -> reqwest::Result<()> {
        let request = json!({"lora_name": self.name, "lora_path": self.folder.to_string_lossy()});
        upstream.post("load_lora_adapter").json(&request).send().await.map(drop)
    }
}

impl Engine {
    /// Shows that one server applies the adapter. The others load it at its first request.
    pub(crate) async fn load(&self, adapter: &Adapter) -> Result<(), Fault> {
        for upstream in &self.upstreams {
            if adapter.load_on(upstream).await.is_ok()
                && let Ok(models) = upstream.models().await
                && models["data"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .any(|model| model["id"] == adapter.name)
            {
                return self.confirm(upstream, adapter).await;
            }
        }
        tracing::error!(
            "no engine loads an adapter. vLLM needs --enable-lora, VLLM_ALLOW_RUNTIME_LORA_UPDATING and the `work` folder"
        );
        Err(unsupported())
    }

    /// vLLM loads an adapter whose keys it cannot map, and then answers from the base model.
    async fn confirm(&self, upstream: &Upstream, adapter: &Adapter) -> Result<(), Fault> {
        let unknown =
            || failure("it gives no logprobs, which would show that it applies the adapter");
        let (mut base, mut adapted) = (Vec::new(), Vec::new());
        for _ in 0..PROBES {
            base.push(odds(upstream, &self.model).await.ok_or_else(unknown)?);
            adapted.push(odds(upstream, &adapter.name).await.ok_or_else(unknown)?);
        }
        if differs(&base, &adapted) {
            return Ok(());
        }
        tracing::error!(
            adapter = adapter.name,
            "the engine loads an adapter and does not apply it. Check that it supports LoRA for this model"
        );
        // Callers try again after a failure of the engine, but this answer does not change.
        Err(Fault::new(
            FaultCode::Conflict,
            "the engine cannot serve the job: it answers the same with and without this adapter",
        ))
    }

    /// A server that misses this keeps the adapter in memory, where no request can reach it.
    pub(crate) async fn unload(&self, name: &str) {
        for upstream in self.upstreams.iter().filter(|upstream| upstream.is_healthy()) {
            upstream
                .post("unload_lora_adapter")
                .json(&json!({"lora_name": name}))
                .send()
                .await
                .ok();
        }
    }
}

async fn odds(upstream: &Upstream, model: &str) -> Option<Odds> {
    let request =
        json!({"model": model, "prompt": PROBE, "max_tokens": 1, "temperature": 0, "logprobs": 5});
    let response = upstream.post("completions").json(&request).send().await.ok()?;
    let reply: Value = response.json().await.ok()?;
    let odds = serde_json::from_value(reply["choices"][0]["logprobs"]["top_logprobs"][0].clone());
    odds.ok().filter(|odds: &Odds| !odds.is_empty())
}

/// What else a busy engine is computing moves its numbers a little, so the base model's own spread
/// is the measure.
fn differs(base: &[Odds], adapted: &[Odds]) -> bool {
    let distance = |one: &Odds, other: &Odds| {
        let gaps = one.iter().filter_map(|(token, odds)| Some((odds - other.get(token)?).abs()));
        gaps.reduce(f64::max).unwrap_or(f64::INFINITY)
    };
    let from_base = |one: &Odds| base.iter().map(|other| distance(one, other)).collect::<Vec<_>>();
    let spread = base.iter().flat_map(from_base).fold(0.0, f64::max);
    adapted.iter().flat_map(from_base).all(|distance| distance > 2.0 * spread + 1e-5)
}

#[test]
fn an_adapter_must_move_the_odds_further_than_load_does() {
    let odds = |all: [f64; 3]| all.map(|odds| Odds::from([("a".into(), odds)]));
    let (idle, busy) = (odds([-1.0; 3]), odds([-1.0, -1.02, -0.99]));
    assert!(!differs(&idle, &idle) && differs(&idle, &odds([-1.01; 3])));
    assert!(!differs(&idle, &odds([-1.02, -1.0, -1.03])));
    assert!(!differs(&busy, &odds([-1.04, -0.97, -1.03])) && differs(&busy, &odds([-1.5; 3])));
    assert!(differs(&idle, &[Odds::from([("b".into(), -1.0)])]));
}
