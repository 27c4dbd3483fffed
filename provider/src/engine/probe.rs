//! Asks an engine about its model before any gateway runs, to write a provider's file.

use infertab_protocol::ModelCard;
use url::Url;

use super::Upstream;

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
