//! What gateways say about their models, kept for a while.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use infertab_protocol::{Address, ModelCard};

use super::{Inference, setup::FRESH_FOR};
use crate::{Error, endpoint::Endpoint};

const MOST_CARDS: usize = 4096;

/// By provider and URL, each with when it was read.
#[derive(Default)]
pub(crate) struct Cards(Mutex<BTreeMap<(Address, String), (u64, ModelCard)>>);

impl Cards {
    fn known(&self) -> MutexGuard<'_, BTreeMap<(Address, String), (u64, ModelCard)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn mark_stale(&self, provider: Address) {
        let mut known = self.known();
        known.iter_mut().filter(|(key, _)| key.0 == provider).for_each(|(_, card)| card.0 = 0);
    }
}

impl Inference {
    /// A gateway that does not reply is not taken for one that wants whole answers paid ahead.
    pub(crate) async fn card(
        &self,
        provider: Address,
        endpoint: &Endpoint,
    ) -> Result<ModelCard, Error> {
        let (key, now) = ((provider, endpoint.url.clone()), self.0.clock.now());
        let last = self.0.cards.known().get(&key).copied();
        if let Some((_, card)) = last.filter(|(read_at, _)| now.abs_diff(*read_at) < FRESH_FOR) {
            return Ok(card);
        }
        let card = endpoint.card().await.or_else(|error| last.map(|last| last.1).ok_or(error))?;
        let mut known = self.0.cards.known();
        if known.len() >= MOST_CARDS {
            known.clear();
        }
        known.insert(key, (now, card));
        Ok(card)
    }
}
