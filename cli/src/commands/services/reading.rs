//! Reads each market's listings, and asks their sellers whether they are there. It needs no wallet.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Result;
use infertab_broker::{
    Broker,
    routing::{LEDGER, Listing, Market, Router, Rules},
};
use infertab_markets::{d4, dvmcp::Dvmcp, lightning::SAT};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::table::{Row, listing_of};
use crate::{
    output::{describe, note},
    settings::{ON_NOSTR, Settings},
};

const REPLY_TIME: Duration = Duration::from_secs(4);

pub(super) struct Found {
    pub(super) row: Row,
    /// What its market adds to the listing's JSON.
    pub(super) more: Value,
    /// Why it counts as down.
    pub(super) problem: Option<String>,
    way: Way,
}

/// How a seller is asked.
#[derive(Clone)]
enum Way {
    Market(Arc<dyn Market>),
    Router(Router),
    /// Its market has no free question, or none without a wallet.
    None,
}

impl Found {
    fn new(listing: Listing, more: Value, way: Way) -> Self {
        Self { row: listing.into(), more, problem: None, way }
    }

    pub(super) async fn ask(&mut self) {
        let (listing, mut statement) = (&self.row.listing, None);
        let asking = async {
            match &self.way {
                Way::Market(market) => {
                    let (probed, card, stated) = tokio::join!(
                        market.probe(listing),
                        market.card(listing),
                        market.statement(listing)
                    );
                    statement = stated.ok().flatten();
                    Some((probed.map_err(|error| error.to_string()), card.unwrap_or_default()))
                }
                Way::Router(router) => {
                    Some((router.probe(listing).await.map(drop), router.card(listing).await))
                }
                Way::None => None,
            }
        };
        let silent = |_| Some((Err("it did not reply in time".into()), Default::default()));
        if let Some((probed, card)) = timeout(REPLY_TIME, asking).await.unwrap_or_else(silent) {
            (self.row.is_up, self.row.context) = (Some(probed.is_ok()), card.context_length);
            (self.problem, self.row.statement) = (probed.err(), statement);
        }
    }
}

/// One market that is out of reach does not hide the others.
pub(super) async fn all(settings: &Settings, may_ask: bool) -> Result<Vec<Found>> {
    let broker = match settings.uses_ledger(&Rules::default()) {
        true => Some(settings.lister().await),
        false => None,
    };
    let (reached, began) =
        (broker.as_ref().and_then(|it| it.as_ref().ok()).cloned(), Instant::now());
    // The router on Nostr reads the ledger's services too, and that reading serves both.
    let ours = async { (on_nostr(settings, reached).await, on_ledger(broker, began).await) };
    let ((on_nostr, on_ledger), on_zerog) = tokio::join!(ours, on_zerog(settings, may_ask));
    let (mut found, mut failures) = (Vec::new(), Vec::new());
    for market in [on_ledger, on_nostr, on_zerog] {
        market.map(|services| found.extend(services)).unwrap_or_else(|error| failures.push(error));
    }
    if found.is_empty() && !failures.is_empty() {
        return Err(failures.remove(0));
    }
    for error in &failures {
        note(format!("warning: some services are left out: {}", describe(error)));
    }
    Ok(found)
}

async fn on_ledger(broker: Option<Result<Broker>>, since: Instant) -> Result<Vec<Found>> {
    let Some(broker) = broker.transpose()? else { return Ok(Vec::new()) };
    let way = Way::Market(Arc::new(broker.inference()));
    let services = broker.inference().services_since(since).await?;
    Ok(services.iter().map(|it| Found::new(listing_of(it), json!(it), way.clone())).collect())
}

async fn on_nostr(settings: &Settings, broker: Option<Broker>) -> Result<Vec<Found>> {
    if !settings.has_relays() {
        return Ok(Vec::new());
    }
    let journal = settings.journal().await?;
    let tools = Dvmcp(settings.nostr_buyer(journal.clone())?);
    let (mut rules, has_wallet) = (Rules::default(), tools.0.wallet().is_ok());
    rules.markets = ON_NOSTR.map(String::from).into();
    let router = settings.router_over(broker, journal, rules).await?;
    let (listings, tools) = tokio::join!(router.listings(), tools.announced());
    let listings = listings?.into_iter().filter(|(listing, _)| listing.market != LEDGER);
    let services = listings.map(|(listing, _)| {
        let can_ask = listing.market != d4::MARKET && (has_wallet || listing.currency != SAT);
        let way = if can_ask { Way::Router(router.clone()) } else { Way::None };
        Found::new(Listing::clone(&listing), json!({}), way)
    });
    let tools = tools?.into_iter().map(|tool| Found::new(tool.listing(), json!({}), Way::None));
    Ok(services.chain(tools).collect())
}

/// The chain names one model for each provider. Its others are known only by asking it.
async fn on_zerog(settings: &Settings, may_ask: bool) -> Result<Vec<Found>> {
    if !settings.has_zerog() {
        return Ok(Vec::new());
    }
    let chain = settings.zerog_chain().await?;
    let (id, services) = (chain.rpc().chain_id(), chain.services().await?);
    let visitor = settings.zerog_visitor(chain).await?;
    let listings = match may_ask {
        true => visitor.listings_of(&services).await,
        false => services.iter().map(|service| service.listing(id)).collect(),
    };
    let signers: HashMap<_, _> =
        services.iter().map(|service| (service.provider.to_string(), service.signer)).collect();
    let way = Way::Market(Arc::new(visitor));
    let found = listings.into_iter().map(|listing| {
        let more = json!({"signer": signers.get(&listing.seller)});
        Found::new(listing, more, way.clone())
    });
    Ok(found.collect())
}
