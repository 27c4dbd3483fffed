//! Finds the engines on this machine, and the models in them that are worth selling.

use std::time::Duration;

use anyhow::{Result, bail};
use infertab_bindings::{platform::http_client, root_cause};
use infertab_provider::{engine_models, probe_engine};
use url::Url;

/// Where each listens unless told otherwise.
const USUAL_PORTS: [(&str, u16); 4] =
    [("vLLM", 8000), ("llama.cpp", 8080), ("Ollama", 11434), ("SGLang", 30000)];
/// No engine's list says what a model is for, so its name must.
const EMBEDDERS: [&str; 6] = ["embed", "bge-", "minilm", "e5-", "gte-", "paraphrase-"];
/// Models that no route of the gateway serves, and those that Ollama only forwards to its cloud.
const UNSOLD: [&str; 4] = ["rerank", "whisper", "-cloud", ":cloud"];

/// What a provider's file needs to know of an engine's model.
#[derive(Clone)]
pub(crate) struct Model {
    pub(crate) engine: Url,
    pub(crate) name: String,
    pub(crate) context_length: Option<u64>,
}

impl Model {
    fn has_any(&self, words: &[&str]) -> bool {
        let name = self.name.to_lowercase();
        words.iter().any(|word| name.contains(word))
    }

    pub(crate) fn is_embedder(&self) -> bool {
        self.has_any(&EMBEDDERS)
    }
}

fn on_loopback(port: u16) -> Result<Url> {
    Ok(format!("http://127.0.0.1:{port}/v1").parse()?)
}

async fn models_at(engine: &Url) -> Result<Vec<Model>> {
    let listed = match engine_models(http_client(Duration::from_secs(10))?, engine).await {
        Ok(listed) => listed.unwrap_or_default(),
        Err(error) => bail!(
            "cannot reach the engine at {engine} ({}). Start it, or name its model with --model",
            root_cause(&error)
        ),
    };
    let model = |(name, card): (String, infertab_protocol::ModelCard)| Model {
        engine: engine.clone(),
        name,
        context_length: card.context_length,
    };
    Ok(listed.into_iter().map(model).collect())
}

async fn local_models() -> Result<Vec<Model>> {
    let engines =
        USUAL_PORTS.map(|(_, port)| on_loopback(port)).into_iter().collect::<Result<Vec<_>>>()?;
    let found = futures::future::join_all(engines.iter().map(models_at)).await;
    Ok(found.into_iter().flatten().flatten().collect())
}

/// What could be sold from `engine`, or else from those on this machine, with chat models first.
pub(crate) async fn on_offer(engine: Option<&Url>) -> Result<Vec<Model>> {
    let mut models = match engine {
        Some(engine) => models_at(engine).await?,
        None => local_models().await?,
    };
    models.retain(|model| !model.has_any(&UNSOLD));
    models.sort_by_key(Model::is_embedder);
    match engine {
        _ if !models.is_empty() => Ok(models),
        Some(engine) => bail!(
            "{engine} lists no model. Check that the URL ends in /v1, or name the model with --model"
        ),
        None => bail!(
            "found no engine with a model on this machine, at the ports of {}. Start one, or give --engine-url",
            USUAL_PORTS.map(|(name, port)| format!("{name} ({port})")).join(", ")
        ),
    }
}

/// The model of that name. Its engine need not be running.
pub(crate) async fn named(engine: Option<&Url>, name: &str) -> Result<Model> {
    let engine = match engine {
        Some(engine) => engine.clone(),
        None => {
            let (models, tagged) = (local_models().await?, format!("{name}:latest"));
            let found = models.into_iter().find(|model| model.name == name || model.name == tagged);
            found.map_or_else(|| on_loopback(USUAL_PORTS[0].1), |model| Ok(model.engine))?
        }
    };
    let probed = probe_engine(http_client(Duration::from_secs(10))?, &engine, Some(name)).await;
    let context_length = probed.ok().flatten().and_then(|(_, card)| card.context_length);
    Ok(Model { engine, name: name.into(), context_length })
}
