//! Finding experts: profiles, asks and bids, and the lists that score them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use indexmap::IndexMap;
use infertab_broker::routing::{Listing, Reading};
use nostr::{
    event::Event,
    key::{Keys, PublicKey},
};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

use super::{ASK, BID, BID_PAYLOAD, LIGHTNING, LIST, MARKET, OPENAI, PROFILE, TEXT};
use crate::{
    Buyer, Error,
    buyer::Terms,
    event::{Draft, Read, ago, genuine, kinds, now, open},
    lightning::Msat,
};

/// Experts announce themselves once a day.
const ACTIVE: u64 = 2 * 24 * 3600;
const MOST_BIDS: usize = 100;
const NEUTRAL: u8 = 50;

/// An expert, as its profile or its bid describes it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Expert {
    /// Who it is.
    pub key: PublicKey,
    /// What it calls itself.
    pub name: String,
    /// What it says of itself.
    pub about: String,
    /// From 0, which rules it out, to 100, if a list that counts has it.
    pub score: Option<u8>,
    #[serde(skip)]
    pub(super) event: Event,
}

impl Expert {
    fn read(event: Event, scores: &HashMap<PublicKey, u8>) -> Option<Self> {
        let usable = event.value("relay").is_some()
            && event.value("m").is_some()
            && (event.has("f", OPENAI) || event.has("f", TEXT));
        let (key, score) = (event.pubkey, scores.get(&event.pubkey).copied());
        let (name, about) = (event.value("name").unwrap_or_default().into(), event.content.clone());
        (usable && score != Some(0)).then_some(Self { key, name, about, score, event })
    }

    /// One for each model that it names. Without any, its key stands for the model.
    pub(super) fn listings(&self, max_quote: Msat) -> Vec<Listing> {
        let (key, url) = (self.key.to_hex(), self.event.value("relay").unwrap_or_default());
        let priced = self.event.rows("model").filter_map(|row| match row {
            [model, name, fixed, per_token, limit, ..] => Some(Terms {
                name,
                model,
                url,
                fixed: Msat(fixed.parse().ok()?),
                per_token: Msat(per_token.parse().ok()?),
                default_max_tokens: limit.parse().ok(),
            }),
            _ => None,
        });
        let mut terms: Vec<_> = priced.collect();
        if terms.is_empty() {
            let name = if self.name.is_empty() { "expert" } else { &self.name };
            terms.push(Terms {
                name,
                model: &key,
                url,
                fixed: max_quote,
                per_token: Msat::ZERO,
                default_max_tokens: None,
            });
        }
        let paid = terms.iter().filter(|_| self.event.has("m", LIGHTNING));
        paid.map(|terms| terms.listing(MARKET, self.key)).collect()
    }
}

fn best_first(mut experts: Vec<Expert>) -> Vec<Expert> {
    experts.sort_by_key(|expert| std::cmp::Reverse(expert.score.unwrap_or(NEUTRAL)));
    experts
}

fn entries(list: &Event) -> impl Iterator<Item = (PublicKey, u8)> {
    list.rows("p").filter_map(|row| {
        Some((row.first()?.parse().ok()?, row.get(1)?.parse().ok().filter(|score| *score <= 100)?))
    })
}

/// The NIP-174 market.
#[derive(Clone)]
pub struct Nip174 {
    pub(super) buyer: Buyer,
    /// Each expert's last profile or bid.
    known: Arc<Mutex<IndexMap<PublicKey, Event>>>,
    experts: Arc<Reading<Vec<Expert>>>,
}

impl Nip174 {
    /// The market as `buyer` sees it. Clones share the experts that asks have found.
    pub fn new(buyer: Buyer) -> Self {
        Self { buyer, known: Arc::default(), experts: Arc::default() }
    }

    pub(super) async fn experts_since(&self, since: Instant) -> Result<Vec<Expert>, Error> {
        self.experts.since(since, self.experts()).await
    }

    pub(super) fn known(&self) -> MutexGuard<'_, IndexMap<PublicKey, Event>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The active experts, and those that have lately bid, the best first.
    pub async fn experts(&self) -> Result<Vec<Expert>, Error> {
        let (profiles, scores) = tokio::try_join!(
            self.buyer.relays.fetch(kinds([PROFILE]).since(ago(ACTIVE))),
            self.scores()
        )?;
        let mut known = self.known();
        known.retain(|_, event| {
            event.kind.as_u16() == BID_PAYLOAD && event.created_at > ago(ACTIVE)
        });
        known.extend(profiles.into_iter().map(|profile| (profile.pubkey, profile)));
        Ok(best_first(
            known.values().filter_map(|event| Expert::read(event.clone(), &scores)).collect(),
        ))
    }

    /// Publishes a `summary` under a throw-away key, and collects bids for `wait`. The best comes
    /// first, and each bidder is then among the market's listings.
    pub async fn ask(
        &self,
        summary: &str,
        hashtags: &[String],
        wait: Duration,
    ) -> Result<Vec<Expert>, Error> {
        let (keys, relays, scores) = (Keys::generate(), &self.buyer.relays, self.scores().await?);
        let topics = hashtags.iter().map(|tag| tag.trim().trim_start_matches('#').to_lowercase());
        let ask = Draft::new(ASK, summary)
            .each("t", topics)
            .each("f", [OPENAI, TEXT])
            .tag("m", LIGHTNING)
            .tag("s", true)
            .sign(&keys);
        let mut bids = relays.watch([kinds([BID]).event(ask.id)]).await?;
        relays.publish(&ask).await?;
        let (mut experts, deadline) = (IndexMap::new(), Instant::now() + wait);
        while let (true, Ok(bid)) = (
            experts.len() < MOST_BIDS && Instant::now() < deadline,
            timeout_at(deadline, bids.next()).await,
        ) {
            let payload = open(&keys, &bid.pubkey, &bid.content)
                .and_then(|payload| genuine(payload, BID_PAYLOAD));
            let expert = payload
                .ok()
                .filter(|payload| payload.has("m", LIGHTNING))
                .and_then(|payload| Expert::read(payload, &scores));
            if let Some(expert) = expert {
                experts.entry(expert.key).or_insert(expert);
            }
        }
        self.known().extend(experts.values().map(|expert| (expert.key, expert.event.clone())));
        Ok(best_first(experts.into_values().collect()))
    }

    /// The buyer's own score of each expert or, without one, the lowest that a trusted list gives.
    pub async fn scores(&self) -> Result<HashMap<PublicKey, u8>, Error> {
        let own = self.buyer.public_key();
        let authors = self.buyer.options.trusted.iter().copied().chain([own]);
        let lists =
            self.buyer.relays.fetch(kinds([LIST]).authors(authors).identifier("main")).await?;
        let mut scores = HashMap::new();
        for (expert, score) in lists.iter().filter(|list| list.pubkey != own).flat_map(entries) {
            scores
                .entry(expert)
                .and_modify(|lowest: &mut u8| *lowest = score.min(*lowest))
                .or_insert(score);
        }
        scores.extend(lists.iter().filter(|list| list.pubkey == own).flat_map(entries));
        Ok(scores)
    }

    /// Sets an expert's score in the buyer's public list of this name. The list `main` counts.
    pub async fn score(&self, list: &str, expert: PublicKey, score: u8) -> Result<(), Error> {
        if score > 100 {
            return Err(Error::Request("a score is from 0 to 100".into()));
        }
        let old = self
            .buyer
            .relays
            .fetch(kinds([LIST]).author(self.buyer.public_key()).identifier(list))
            .await?;
        let scores: IndexMap<_, _> =
            old.iter().flat_map(entries).chain([(expert, score)]).collect();
        let date = old.first().map_or(0, |old| old.created_at.as_secs() + 1).max(now());
        let draft = Draft::new(LIST, "").tag("d", list).at(date);
        let draft = scores
            .iter()
            .fold(draft, |draft, (key, score)| draft.row("p", [key.to_hex(), score.to_string()]));
        self.buyer.relays.publish(&draft.sign(&self.buyer.keys)).await
    }
}

#[test]
fn a_bid_needs_a_relay_a_method_and_a_known_format() {
    let usable = |tags: &[(&str, &str)]| {
        let bid = tags
            .iter()
            .fold(Draft::new(BID_PAYLOAD, ""), |draft, (name, value)| draft.tag(name, value));
        Expert::read(bid.sign(&Keys::generate()), &HashMap::new()).is_some()
    };
    let (relay, method, format) = (("relay", "wss://a.example"), ("m", LIGHTNING), ("f", TEXT));
    assert!(usable(&[relay, method, format]));
    assert!(
        !usable(&[method, format])
            && !usable(&[relay, format])
            && !usable(&[relay, method, ("f", "morse")])
    );
}
