//! What gateways say about their models, kept for a while.

use std::sync::{Mutex, MutexGuard, PoisonError};

use infertab_protocol::{Address, ModelCard};

use super::{Inference, setup::FRESH_FOR};
use crate::{Error, endpoint::Endpoint};

const MOST_CARDS: usize = 1024;

struct Known {
    provider: Address,
    url: String,
    read_at: u64,
    card: ModelCard,
}

/// The oldest first.
#[derive(Default)]
pub(crate) struct Cards(Mutex<Vec<Known>>);

impl Cards {
    fn known(&self) -> MutexGuard<'_, Vec<Known>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn mark_stale(&self, provider: Address) {
        let mut known = self.known();
        known.iter_mut().filter(|it| it.provider == provider).for_each(|it| it.read_at = 0);
    }
}

impl Inference {
    /// A gateway that does not reply is not taken for one that wants whole answers paid ahead.
    pub(crate) async fn card(
        &self,
        provider: Address,
        endpoint: &Endpoint,
    ) -> Result<ModelCard, Error> {
        let is_it = |known: &Known| known.provider == provider && known.url == endpoint.url;
        let last = self.0.cards.known().iter().find(|it| is_it(it)).map(|it| (it.read_at, it.card));
        let now = self.0.clock.now();
        if let Some((_, card)) = last.filter(|(read_at, _)| now.abs_diff(*read_at) < FRESH_FOR) {
            return Ok(card);
        }
        let card = endpoint.card().await.or_else(|error| last.map(|last| last.1).ok_or(error))?;
        let mut known = self.0.cards.known();
        known.retain(|known| !is_it(known));
        if known.len() >= MOST_CARDS {
            known.remove(0);
        }
        known.push(Known { provider, url: endpoint.url.clone(), read_at: now, card });
        Ok(card)
    }
}
