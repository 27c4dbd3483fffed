//! Asks engines about their models with no gateway running, to write or check a provider's file.

use infertab_protocol::ModelCard;
use url::Url;

use super::{Engine, Servers, Upstream};
use crate::{Config, Error, config::Service};

/// The name and the card of `model` at the engine with this OpenAI base URL, or of the first model
/// that it lists. `None` when it lists none.
pub async fn probe_engine(
    http: reqwest::Client,
    url: &Url,
    model: Option<&str>,
) -> reqwest::Result<Option<(String, ModelCard)>> {
    let facts = match Upstream::new(http, url.as_str(), None).ask_facts().await {
        // It wants a key.
        Err(error) if error.is_status() => None,
        facts => facts?,
    };
    Ok(facts.and_then(|facts| {
        let name = model.or(facts.first_model())?;
        Some((name.into(), facts.card(name)))
    }))
}

/// The name and the card of each model that the engine at this OpenAI base URL runs itself, adapters
/// aside. `None` when what is there has no list of models, or wants a key.
pub async fn engine_models(
    http: reqwest::Client,
    url: &Url,
) -> reqwest::Result<Option<Vec<(String, ModelCard)>>> {
    let facts = match Upstream::new(http, url.as_str(), None).ask_facts().await {
        Err(error) if error.is_status() => None,
        facts => facts?,
    };
    Ok(facts.map(|facts| facts.base_models().map(|name| (name.into(), facts.card(name))).collect()))
}

/// Why no engine would serve `service` now, as in "is down". It starts none.
pub async fn engine_obstacle(
    config: &Config,
    service: &Service,
) -> Result<Option<&'static str>, Error> {
    Ok(Engine::connect(service, &mut Servers::new(&config.limits)?).await?.obstacle())
}
