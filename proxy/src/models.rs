//! The models on offer, in the fields that OpenAI's, Anthropic's and OpenRouter's clients read.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json,
    extract::{Path, State},
};
use futures::future::join_all;
use infertab_broker::{
    Route,
    routing::{Listing, RouteError},
};
use infertab_protocol::{Bounds, ModelCard, text::one_line, tuning::ADAPTER_PREFIX};
use serde_json::{Value, json};

use crate::{refusal::Refusal, state::Shared};

/// Anyone can add listings, so one request asks only so many providers for their cards.
const MOST_CARDS: usize = 64;
const CARDS_FOR_A_MODEL: usize = 3;
/// The request by whose cost a model's providers are ordered.
const USUAL: Bounds = Bounds { input: 1000, output: 256, likely_input: 1000 };
const NEAR_NAMES: usize = 3;
/// The least similarity of a near name, out of 1.
const NEAR: f64 = 0.8;

/// Each model's providers that the rules allow: in its first market's currency, the cheapest first.
async fn on_offer(shared: &Shared) -> Result<BTreeMap<String, Vec<Arc<Listing>>>, Refusal> {
    let mut models = BTreeMap::<_, Vec<_>>::new();
    for (listing, objection) in shared.router.listings().await? {
        if objection.is_none() && Route::ALL.iter().any(|route| listing.serves(*route)) {
            models.entry(listing.offer.model.clone()).or_default().push(listing);
        }
    }
    for listings in models.values_mut() {
        let currency = listings[0].currency.clone();
        listings.sort_by_key(|listing| (listing.currency != currency, listing.cost(USUAL)));
    }
    Ok(models)
}

/// Those, and the user's adapters, which take a call to the chain to find.
async fn with_adapters(shared: &Shared) -> Result<BTreeMap<String, Vec<Arc<Listing>>>, Refusal> {
    let mut models = on_offer(shared).await?;
    models.extend(shared.router.adapters().await.into_iter().map(|(name, it)| (name, vec![it])));
    Ok(models)
}

/// Describes the model by the first of its providers that has a card, among the first `asked`.
async fn describe(shared: &Shared, id: &str, listings: &[Arc<Listing>], asked: usize) -> Value {
    let cards = join_all(listings.iter().take(asked).map(|one| shared.router.card(one))).await;
    let described = listings.iter().zip(cards).find(|(_, card)| *card != ModelCard::default());
    let (listing, card) = described.unwrap_or((&listings[0], ModelCard::default()));
    let statement = if asked > 0 { shared.router.statement(listing).await } else { None };
    let stated = statement.as_ref().map(|signed| &signed.message);
    let (prices, context) = (listing.offer.prices, card.context_length);
    let inputs: &[_] = if card.vision == Some(true) { &["text", "image"] } else { &["text"] };
    let chats = listing.serves(Route::Chat);
    let output = if chats { "text" } else { "embeddings" };
    let parameters = [
        (Some(chats), &["max_tokens", "temperature", "top_p", "stop"][..]),
        (card.tools, &["tools", "tool_choice"]),
        (card.reasoning, &["reasoning"]),
    ];
    let parameters = parameters.iter().filter(|(has, _)| *has == Some(true));
    let abilities =
        [("image_input", card.vision), ("thinking", card.reasoning), ("tools", card.tools)];
    let abilities =
        abilities.iter().filter_map(|(name, has)| Some((*name, json!({"supported": (*has)?}))));
    json!({
        "id": id, "name": id, "display_name": id, "object": "model", "type": "model",
        "created": 0, "created_at": "1970-01-01T00:00:00Z", "owned_by": listing.market,
        "context_length": context, "context_window": context,
        "max_model_len": context, "max_input_tokens": context,
        "top_provider": {"context_length": context, "max_completion_tokens": null},
        "architecture": {
            "modality": format!("{}->{output}", inputs.join("+")),
            "input_modalities": inputs, "output_modalities": [output],
        },
        "supported_parameters": parameters.flat_map(|(_, names)| *names).collect::<Vec<_>>(),
        "capabilities": abilities.collect::<BTreeMap<_, _>>(),
        "weights": stated.map(|it| &it.weights), "quantization": stated.map(|it| &it.quantization),
        "statement": statement,
        "pricing": {
            "currency": listing.currency,
            "prompt": prices.input.to_string(), "completion": prices.output.to_string(),
            "input_cache_read": prices.cached_input.to_string(),
            "request": listing.flat_price.to_string(),
        },
    })
}

fn under_name(mut model: Value, name: &str) -> Value {
    if model["id"] != name {
        model["alias_of"] = std::mem::replace(&mut model["id"], json!(name));
    }
    model
}

pub(crate) async fn list(State(shared): State<Arc<Shared>>) -> Result<Json<Value>, Refusal> {
    let (offered, aliases) = (with_adapters(&shared).await?, &shared.options.aliases);
    let each = (MOST_CARDS / offered.len().max(1)).clamp(1, CARDS_FOR_A_MODEL);
    let described = offered.iter().enumerate().map(|(place, (id, listings))| {
        describe(&shared, id, listings, if place < MOST_CARDS { each } else { 0 })
    });
    let models: BTreeMap<_, _> =
        offered.keys().map(String::as_str).zip(join_all(described).await).collect();
    let named = |name| Some((name, under_name(models.get(aliases.resolve(name))?.clone(), name)));
    let all: BTreeMap<_, _> =
        models.keys().copied().chain(aliases.names()).filter_map(named).collect();
    let (first, last, data) = (all.keys().next(), all.keys().last(), Vec::from_iter(all.values()));
    Ok(Json(
        json!({"object": "list", "data": data, "has_more": false, "first_id": first, "last_id": last}),
    ))
}

/// The model's providers, best first.
pub(crate) async fn providers(shared: &Shared, model: &str) -> Result<Vec<Arc<Listing>>, Refusal> {
    let mut offered = match model.starts_with(ADAPTER_PREFIX) {
        true => with_adapters(shared).await?,
        false => on_offer(shared).await?,
    };
    match offered.remove(model) {
        Some(listings) => Ok(listings),
        None => Err(explain(shared, RouteError::UnknownModel(model.into())).await),
    }
}

pub(crate) async fn one(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let id = shared.options.aliases.resolve(&name);
    let listings = providers(&shared, id).await?;
    Ok(Json(under_name(describe(&shared, id, &listings, CARDS_FOR_A_MODEL).await, &name)))
}

/// The refusal for `error`, with near names if the model is unknown.
pub(crate) async fn explain(shared: &Shared, error: RouteError) -> Refusal {
    let RouteError::UnknownModel(wanted) = &error else { return error.into() };
    let offered = on_offer(shared).await.unwrap_or_default();
    let near = near_names(
        wanted,
        offered.keys().map(String::as_str).chain(shared.options.aliases.names()),
    );
    let advice = match near.is_empty() {
        true => "If the app cannot name another, start the proxy with --alias NAME=MODEL".into(),
        false => format!("Did you mean `{}`?", one_line(&near.join("` or `"))),
    };
    let refusal = Refusal::from(error);
    Refusal { message: format!("{}. {advice}", refusal.message), ..refusal }.at("model")
}

fn near_names<'a>(wanted: &str, names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    // People leave out the publisher, and differ in case and punctuation.
    let plain = |name: &str| -> String {
        let letters =
            name.rsplit('/').next().unwrap_or(name).chars().filter(|c| c.is_alphanumeric());
        letters.take(100).flat_map(char::to_lowercase).collect()
    };
    let sought = plain(wanted);
    let scored = names.filter(|name| *name != wanted);
    let scored = scored.map(|name| (strsim::jaro_winkler(&sought, &plain(name)), name));
    let mut near: Vec<_> = scored.filter(|(score, _)| *score >= NEAR).collect();
    near.sort_by(|a, b| b.0.total_cmp(&a.0));
    near.into_iter().take(NEAR_NAMES).map(|(_, name)| name).collect()
}

#[test]
fn near_names_ignore_the_publisher_case_and_punctuation() {
    let names = ["Qwen/Qwen3-8B", "Qwen/Qwen3-32B", "meta-llama/Llama-3.3-70B-Instruct"];
    assert_eq!(near_names("qwen3:32b", names.into_iter()), [names[1], names[0]]);
    assert_eq!(near_names("llama3.3", names.into_iter()), [names[2]]);
    assert!(near_names("gpt-4o", names.into_iter()).is_empty());
}
