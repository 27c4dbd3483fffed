use std::time::Duration;

use anyhow::{Result, bail};
use infertab_bindings::{platform::http_client, root_cause};
use infertab_provider::probe_engine;
use url::Url;

/// What a provider's file needs to know of an engine's model.
pub(crate) struct Model {
    pub(crate) name: String,
    pub(crate) context_length: Option<u64>,
}

/// The model of that name, or else the first that the engine lists. With a name, the engine need
/// not be running.
pub(crate) async fn model(engine: &Url, name: Option<&str>) -> Result<Model> {
    let http = http_client(Duration::from_secs(10))?;
    match (probe_engine(http, engine, name).await, name) {
        (Ok(Some((name, card))), _) => Ok(Model { name, context_length: card.context_length }),
        (_, Some(name)) => Ok(Model { name: name.into(), context_length: None }),
        (Ok(None), None) => bail!(
            "{engine} lists no model. Check that the URL ends in /v1, or name the model with --model"
        ),
        (Err(error), None) => bail!(
            "cannot reach the engine at {engine} ({}). Start it, or name its model with --model",
            root_cause(&error)
        ),
    }
}
