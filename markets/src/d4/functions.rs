//! The functions that a worker answers: only those of its operator's file. None holds code.

use std::collections::HashMap;

use infertab_provider::Sales;
use nostr::{
    event::{Event, EventId},
    key::Keys,
};
use serde_json::json;

use super::{HANDLER, MARKET, NOTE, VERSION};
use crate::{
    Error,
    config::{Config, Offer, Protocol},
    event::{Draft, now, sha256},
    seller::{Order, Stand},
};

const DEFINING_DOCUMENT: &str = "https://platform.openai.com/docs/api-reference/chat/create";

pub(crate) struct Functions {
    /// Each with its service's name.
    own: Vec<(Event, String)>,
    pub(super) offers: HashMap<EventId, Offer>,
}

impl Functions {
    pub(crate) async fn define(config: &Config, keys: &Keys, sales: &Sales) -> Result<Self, Error> {
        let (mut own, mut offers) = (Vec::new(), HashMap::new());
        for offer in config.offers_in(Protocol::D4) {
            let model = sales.offer(&offer.service).map_or("", |listed| &listed.model);
            let description = format!(
                "Runs {model}. The arguments are those of OpenAI's API, with `messages` or a `prompt`. An iteration is a token."
            );
            let content = json!({"version": VERSION, "description": description, "model": model, "service": offer.service}).to_string();
            // A function's address is its id, so the book keeps its date.
            let (dates, name) = (
                sales.accounts().market_book::<u64, Order>("d4 definitions"),
                sha256(&content).to_string(),
            );
            let first = |date: &mut u64, _: &mut _| {
                *date = Some(*date).filter(|date| *date > 0).unwrap_or_else(now);
                *date
            };
            let definition = Draft::new(NOTE, content)
                .tag("r", DEFINING_DOCUMENT)
                .at(dates.update(&name, "", first).await?)
                .sign(keys);
            offers.extend(
                offer.functions.iter().chain([&definition.id]).map(|id| (*id, offer.clone())),
            );
            own.push((definition, offer.service.clone()));
        }
        Ok(Self { own, offers })
    }

    pub(crate) fn definitions(&self) -> Vec<Event> {
        self.own.iter().map(|(definition, _)| definition.clone()).collect()
    }
}

pub(crate) fn announcement(stand: &Stand, closed: bool) -> Option<Draft> {
    let Functions { own, offers } = &stand.functions;
    let ready = own.iter().filter(|(_, service)| !closed && stand.sales.ready(service).is_ok());
    let functions = ready.filter_map(|(definition, _)| Some((definition.id, offers.get(&definition.id)?))).map(|(id, offer)| {
        let (model, limit) = stand.model(offer);
        json!({"id": id, "also": offer.functions, "service": offer.service, "model": model, "iteration_cost": offer.token_msat, "default_max_tokens": limit})
    });
    let content = json!({"name": stand.config.name, "functions": functions.collect::<Vec<_>>()});
    (!own.is_empty())
        .then(|| Draft::new(HANDLER, content).tag("d", MARKET).tag("k", NOTE).tag("t", MARKET))
}
