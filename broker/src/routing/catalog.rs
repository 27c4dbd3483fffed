//! One market's listings, kept fresh without holding requests up.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use infertab_protocol::Amount;
use tokio::time::Instant;

use super::{Listing, Market, candidate::Candidate};
use crate::Error;

/// The age at which listings are read again in the background.
const FRESH_FOR: Duration = Duration::from_secs(10);
/// The age at which a request waits for that.
const USABLE_FOR: Duration = Duration::from_secs(120);

pub(super) struct Catalog {
    pub(super) market: Arc<dyn Market>,
    /// What a unit of its currency counts for in budgets and comparisons.
    pub(super) worth: Amount,
    read: Mutex<Option<(Instant, Arc<[Candidate]>)>>,
    reading: tokio::sync::Mutex<()>,
}

impl Catalog {
    pub(super) fn new(market: Arc<dyn Market>, worth: Amount) -> Self {
        Self { market, worth, read: Mutex::default(), reading: Default::default() }
    }

    fn last(&self) -> Option<(Instant, Arc<[Candidate]>)> {
        self.read.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The listings, read no earlier than `since` if that is given and the market can be reached.
    /// Markets that are asked with one `now` can share a reading.
    pub(super) async fn candidates(
        self: &Arc<Self>,
        since: Option<Instant>,
        now: Instant,
    ) -> Result<Arc<[Candidate]>, Error> {
        match self.last() {
            Some((at, known))
                if at.elapsed() < USABLE_FOR && since.is_none_or(|since| at >= since) =>
            {
                if at.elapsed() >= FRESH_FOR && self.reading.try_lock().is_ok() {
                    let catalog = self.clone();
                    tokio::spawn(async move { catalog.refresh(now).await.ok() });
                }
                Ok(known)
            }
            _ => self.refresh(now).await,
        }
    }

    /// Callers that arrive during a reading share the next one.
    async fn refresh(&self, asked: Instant) -> Result<Arc<[Candidate]>, Error> {
        let (_turn, began) = match self.reading.try_lock() {
            Ok(turn) => (turn, asked),
            Err(_) => (self.reading.lock().await, Instant::now()),
        };
        let old = match self.last() {
            Some((at, known)) if at >= asked => return Ok(known),
            old => old.map(|(_, known)| known),
        };
        let (at, candidates) = match (self.market.listings_since(began).await, old) {
            (Ok(listings), old) => {
                (began, self.merge(listings, old.as_deref().unwrap_or_default()))
            }
            // A funded provider can be paid while the chain is out of reach.
            (Err(error), Some(old)) => {
                tracing::warn!("cannot read the listings, so the last ones stay in use: {error}");
                (Instant::now(), old)
            }
            (Err(error), None) => return Err(error),
        };
        *self.read.lock().unwrap_or_else(PoisonError::into_inner) = Some((at, candidates.clone()));
        Ok(candidates)
    }

    /// A service keeps what is known of its health, so that listing it anew hides no failure.
    fn merge(&self, listings: Vec<Listing>, old: &[Candidate]) -> Arc<[Candidate]> {
        let id = |listing: &Listing| (listing.seller.clone(), listing.offer.name.clone());
        let health: HashMap<_, _> = old.iter().map(|old| (id(&old.listing), &old.health)).collect();
        let candidate = |listing: Listing| Candidate {
            health: health.get(&id(&listing)).copied().cloned().unwrap_or_default(),
            listing: listing.into(),
            market: self.market.clone(),
            worth: self.worth,
        };
        listings.into_iter().map(candidate).collect()
    }
}
