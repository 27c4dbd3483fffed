//! LoRA adapters on vLLM, which loads them while it runs.

use std::path::PathBuf;

use infertab_protocol::Fault;
use serde_json::json;

use super::{Engine, Upstream, failure};

pub(crate) struct Adapter {
    /// The `model` by which the engine knows it.
    pub(crate) name: String,
    /// The engine must see this folder under the same path.
    pub(crate) folder: PathBuf,
}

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
    /// Shows that one server can serve the adapter. The others load it at its first request.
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
                return Ok(());
            }
        }
        tracing::error!(
            "no engine loads an adapter. vLLM needs --enable-lora, VLLM_ALLOW_RUNTIME_LORA_UPDATING and the `work` folder"
        );
        Err(unsupported())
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
