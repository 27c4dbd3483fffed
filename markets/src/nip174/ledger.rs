//! Experts that are paid on the ledger, as a market. It needs no Lightning and no open port.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
};

use futures::Stream;
use infertab_broker::{
    Broker,
    routing::{Carried, Delivery, Listing, Market, Purchase},
};
use infertab_protocol::{Address, Offer, Signature, SignedReceipt};
use nostr::event::Event;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    LEDGER, LEDGER_MARKET, Nip174, OPENAI,
    buy::deliver,
    offer::vouching,
    prompt::{Prompt, Question, terms},
};
use crate::{buyer::chat, event::Read};

/// How often one request is made, while the broker mends what it was refused for.
const MOST_TRIES: u32 = 3;

/// The experts whose key a provider on the ledger has vouched for, at its prices on chain.
pub struct Nip174OnLedger {
    experts: Nip174,
    broker: Broker,
    /// By provider and service.
    found: Mutex<HashMap<(String, String), Found>>,
}

#[derive(Clone)]
struct Found {
    provider: Address,
    offer: Offer,
    profile: Event,
}

impl Nip174OnLedger {
    /// Finds experts as `experts` does, and pays them with `broker`.
    pub fn new(experts: Nip174, broker: Broker) -> Self {
        Self { experts, broker, found: Mutex::default() }
    }

    fn find(&self, listing: &Listing) -> Result<Found, infertab_broker::Error> {
        let found = self.found.lock().unwrap_or_else(PoisonError::into_inner);
        found
            .get(&(listing.seller.clone(), listing.offer.name.clone()))
            .cloned()
            .ok_or(infertab_broker::Error::Relisted)
    }
}

/// The pieces of the answer, which is verified and paid before the stream ends.
fn answer(
    mut prompt: Prompt,
    mut carried: Carried,
    mut next: Option<Value>,
) -> impl Stream<Item = Result<Value, infertab_broker::Error>> {
    async_stream::try_stream! {
        let mut receipt = None;
        while let Some(piece) = next {
            match piece["receipt"].as_str() {
                Some(text) => receipt = SignedReceipt::decode(text).ok(),
                None => {
                    carried.receive(&piece["choices"]);
                    yield piece;
                }
            }
            next = prompt.next().await?;
        }
        let answer = carried.receive(&Value::Null).clone();
        let payment = carried.accept(&answer, receipt).await?;
        // If this is lost, the next request's voucher pays.
        prompt.tell(&json!({"method": LEDGER, "payment": payment})).await.ok();
    }
}

#[async_trait::async_trait]
impl Market for Nip174OnLedger {
    async fn listings(&self) -> Result<Vec<Listing>, infertab_broker::Error> {
        self.listings_since(Instant::now()).await
    }

    async fn listings_since(&self, since: Instant) -> Result<Vec<Listing>, infertab_broker::Error> {
        let mut experts = self.experts.experts_since(since).await?;
        experts.retain(|expert| expert.event.has("m", LEDGER));
        let services = if experts.is_empty() {
            Vec::new()
        } else {
            self.broker.inference().services_since(since).await?
        };
        let (domain, mut found, mut listings) =
            (self.broker.chain().domain(), HashMap::new(), Vec::new());
        for expert in experts {
            let Some([provider, signature, ..]) = expert.event.rows(LEDGER).next() else {
                continue;
            };
            let signer = signature
                .parse()
                .ok()
                .and_then(|bytes| Signature(bytes).signer(domain, vouching(expert.key)));
            let theirs = services.iter().filter(|service| {
                Some(service.signer) == signer && provider.parse() == Ok(service.provider)
            });
            for service in theirs.filter(|service| {
                expert.event.rows("model").any(|row| row.get(1) == Some(&service.offer.name))
            }) {
                let (provider, offer) = (service.provider, service.offer.clone());
                let shown = Offer {
                    url: expert.event.value("relay").unwrap_or_default().into(),
                    ..offer.clone()
                };
                let listing = listings.push_mut(Listing::new(
                    LEDGER_MARKET,
                    provider.to_string(),
                    self.broker.chain().currency().id().into(),
                    shown,
                ));
                (listing.chat_only, listing.nostr_key) = (true, Some(expert.key.to_hex()));
                found.insert(
                    (provider.to_string(), offer.name.clone()),
                    Found { provider, offer, profile: expert.event.clone() },
                );
            }
        }
        *self.found.lock().unwrap_or_else(PoisonError::into_inner) = found;
        Ok(listings)
    }

    async fn probe(&self, listing: &Listing) -> Result<(), infertab_broker::Error> {
        Ok(self.experts.ping(&self.find(listing)?.profile).await?)
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, infertab_broker::Error> {
        let Found { provider, offer, profile } = self.find(purchase.listing())?;
        if offer.prices != purchase.listing().offer.prices
            || offer.default_max_tokens != purchase.listing().offer.default_max_tokens
        {
            return Err(infertab_broker::Error::Relisted);
        }
        let request = chat::parse(purchase.body())?;
        let body = request.to_string();
        let (buyer, inference, mut tries) = (&self.experts.buyer, self.broker.inference(), 0);
        loop {
            tries += 1;
            let question = Question {
                format: OPENAI,
                payload: &body,
                method: LEDGER,
                service: Some(&offer.name),
                credit: None,
            };
            let (mut prompt, quote) =
                Prompt::send(buyer, &profile, question, purchase.most_bytes()).await?;
            terms(&quote, LEDGER)?;
            let carried = inference.carry(&purchase, provider, &offer, body.as_bytes()).await?;
            prompt.prove(json!({"method": LEDGER, "header": carried.header()})).await;
            match (prompt.next().await, prompt.refusal.take()) {
                (Err(_), Some(fault)) => {
                    if !carried.refuse(&fault).await? || tries == MOST_TRIES {
                        return Err(infertab_broker::Error::Refused(fault));
                    }
                }
                (first, _) => {
                    let pieces = answer(prompt, carried, first?);
                    return deliver(pieces, &offer.model, request["stream"] == true).await;
                }
            }
        }
    }

    fn requires_attestation(&self) -> bool {
        self.broker.inference().requires_attestation()
    }
}
