use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use infertab_bindings::{platform::http_client, root_cause};
use serde_json::Value;
use url::Url;

/// The first model that an engine lists.
pub(crate) async fn first_model(engine: &Url) -> Result<String> {
    let request = http_client(Duration::from_secs(10))?
        .get(format!("{}/models", engine.as_str().trim_end_matches('/')));
    let response = request.send().await.map_err(|error| {
        anyhow!(
            "cannot reach the engine at {engine} ({}). Start it, or name its model with --model",
            root_cause(&error)
        )
    })?;
    let list: Value = response.json().await.unwrap_or_default();
    let model = list["data"][0]["id"].as_str().map(String::from);
    model.with_context(|| format!("{engine} lists no model. Check that the URL ends in /v1, or name the model with --model"))
}
