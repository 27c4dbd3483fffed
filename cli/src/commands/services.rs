use anyhow::Result;
use infertab_broker::routing::{LEDGER, Listing, Rules};
use infertab_markets::{dvmcp::Dvmcp, lightning::SAT};
use infertab_protocol::{Amount, Prices, Service, attestation::ATTESTED};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    output::{Output, currency, currency_with_id, describe, note, table, waiting},
    settings::{ON_NOSTR, Settings},
};

fn listing(service: &Service, currency: String) -> Listing {
    Listing::new(LEDGER, service.provider.to_string(), currency, service.offer.clone())
}

pub(super) async fn run(settings: &Settings, output: Output) -> Result<()> {
    let broker = match settings.uses_ledger(&Rules::default()) {
        true => Some(settings.lister().await),
        false => None,
    };
    let reached = broker.as_ref().and_then(|broker| broker.as_ref().ok()).cloned();
    let began = Instant::now();
    let on_ledger = async {
        let Some(broker) = broker.transpose()? else { return Ok(Vec::new()) };
        let currency = broker.chain().currency().id().to_owned();
        let services = broker.inference().services_since(began).await?;
        Ok(services
            .iter()
            .map(|service| (listing(service, currency.clone()), json!(service)))
            .collect())
    };
    let on_nostr = async {
        if !settings.has_relays() {
            return Ok(Vec::new());
        }
        let journal = settings.journal().await?;
        let tools = Dvmcp(settings.nostr_buyer(journal.clone())?);
        let mut rules = Rules::default();
        rules.markets = ON_NOSTR.map(String::from).into();
        let router = settings.router_over(reached, journal, rules).await?;
        let (listings, tools) = tokio::join!(router.listings(), tools.announced());
        let listings = listings?
            .into_iter()
            .map(|(listing, _)| Listing::clone(&listing))
            .filter(|listing| listing.market != LEDGER);
        Ok(listings
            .chain(tools?.iter().map(|tool| tool.listing()))
            .map(|listing| (listing, json!({})))
            .collect())
    };
    let on_zerog = async {
        if !settings.has_zerog() {
            return Ok(Vec::new());
        }
        let chain = settings.zerog_chain().await?;
        let (id, services) = (chain.rpc().chain_id(), chain.services().await?);
        Ok(services
            .iter()
            .map(|service| (service.listing(id), json!({"signer": service.signer})))
            .collect())
    };
    // The router on Nostr reads the ledger's services too, and that reading serves both.
    let all = async { tokio::join!(async { (on_nostr.await, on_ledger.await) }, on_zerog) };
    let ((on_nostr, on_ledger), on_zerog) = waiting("Reading the services", all).await;
    let read: [Result<Vec<(Listing, Value)>>; 3] = [on_ledger, on_nostr, on_zerog];
    let (mut found, mut failures) = (Vec::new(), Vec::new());
    for market in read {
        market.map(|services| found.extend(services)).unwrap_or_else(|error| failures.push(error));
    }
    if found.is_empty() && !failures.is_empty() {
        return Err(failures.remove(0));
    }
    failures.iter().for_each(|error| {
        note(format!("warning: some services are left out: {}", describe(error)))
    });
    let (listings, mut documents): (Vec<_>, Vec<_>) = found.into_iter().unzip();
    for (document, listing) in documents.iter_mut().zip(&listings) {
        if let (Value::Object(document), Value::Object(mut fields)) = (document, json!(listing)) {
            fields.append(document);
            *document = fields;
        }
    }
    output.result(&documents, table_of(&listings));
    Ok(())
}

/// What a listing says of itself. `infertab attest` checks it.
pub(super) fn proof(verifiability: &str) -> &'static str {
    if verifiability == ATTESTED { "attested" } else { "signed-only" }
}

pub(super) fn list(services: &[Service]) -> String {
    table_of(
        &services
            .iter()
            .map(|service| listing(service, currency().id().into()))
            .collect::<Vec<_>>(),
    )
}

pub(super) fn table_of(services: &[Listing]) -> String {
    if services.is_empty() {
        return "No services are listed.".into();
    }
    let rows =
        services.iter().map(|Listing { market, seller, currency, flat_price, offer, .. }| {
            let price = |amount: Amount| currency_with_id(currency).show(amount);
            vec![
                market.to_string(),
                seller.clone(),
                offer.name.clone(),
                offer.model.clone(),
                price(offer.prices.input * Prices::MILLION),
                price(offer.prices.output * Prices::MILLION),
                price(*flat_price),
                price(offer.credit),
                if currency == SAT { "none" } else { proof(&offer.verifiability) }.into(),
                offer.url.clone(),
            ]
        });
    let header = [
        "MARKET", "PROVIDER", "SERVICE", "MODEL", "INPUT", "OUTPUT", "REQUEST", "CREDIT", "PROOF",
        "ENDPOINT",
    ];
    let doubts: String = services.iter().filter_map(doubt).collect();
    format!("{}\n\nINPUT and OUTPUT are prices per million tokens.{doubts}", table(&header, rows))
}

/// A price that is too low harms only its seller, who is warned of it. A coin with no name may be
/// worth anything.
fn doubt(Listing { seller, currency, offer, .. }: &Listing) -> Option<String> {
    let currency = currency_with_id(currency);
    let doubt = currency.doubt(offer.prices.input.max(offer.prices.output))?;
    let is_dear = doubt.ends_with("high") && currency.rough_dollars().is_some();
    is_dear.then(|| format!("\nwarning: at {seller}, {doubt}."))
}
