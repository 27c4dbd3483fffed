//! Leaving out providers that would be paid for answers which the buyer then refuses.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_broker::{journal::Coverage, routing::Listing};
use tokio::time::Instant;

use crate::UNSIGNED;

/// How many answers in a row may lack the signature that is required.
const MOST_MISSES: u32 = 3;
const LEFT_OUT_FOR: Duration = Duration::from_secs(3600);

pub(super) struct Screen {
    required: Coverage,
    /// Each seller's misses in a row, and the time of the last.
    misses: Mutex<HashMap<String, (u32, Instant)>>,
}

impl Screen {
    pub(super) fn new(required: Coverage) -> Self {
        Self { required, misses: Mutex::default() }
    }

    fn misses(&self) -> MutexGuard<'_, HashMap<String, (u32, Instant)>> {
        self.misses.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes an answer. True if it is signed as well as is required.
    pub(super) fn passes(&self, seller: &str, signed: Coverage) -> bool {
        let mut misses = self.misses();
        let before = misses.remove(seller).map_or(0, |(count, _)| count);
        if signed < self.required {
            misses.insert(seller.into(), (before.saturating_add(1), Instant::now()));
        }
        signed >= self.required
    }

    pub(super) fn objection(&self, listing: &Listing) -> Option<String> {
        if listing.offer.verifiability == UNSIGNED && self.required > Coverage::Nothing {
            return Some(
                "it never signs its answers. To use it all the same, give --require-signed nothing"
                    .into(),
            );
        }
        let (count, last) = *self.misses().get(&listing.seller)?;
        let left = LEFT_OUT_FOR.checked_sub(last.elapsed()).filter(|_| count >= MOST_MISSES)?;
        Some(format!(
            "its last {count} answers were billed, and lacked what --require-signed {} asks for. It is tried again in {} minutes",
            self.required.name(),
            left.as_secs().div_ceil(60)
        ))
    }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::Offer;
    use serde_json::json;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn three_misses_in_a_row_leave_a_provider_out_for_an_hour() {
        let offer = json!({"name": "", "serviceType": "", "url": "", "model": "", "verifiability": "", "credit": "0",
            "inputPrice": "0", "cachedInputPrice": "0", "outputPrice": "0", "defaultMaxTokens": 1});
        let offer: Offer = serde_json::from_value(offer).unwrap();
        let (screen, listing) =
            (Screen::new(Coverage::Request), Listing::new("0g", "a".into(), String::new(), offer));
        let is_out_after = |signed| {
            assert_eq!(screen.passes("a", signed), signed == Coverage::Request);
            screen.objection(&listing).is_some()
        };
        let (bound, unbound) = (Coverage::Request, Coverage::Answer);
        let answers = [unbound, unbound, bound, unbound, Coverage::Nothing, unbound];
        assert_eq!(answers.map(is_out_after), [false, false, false, false, false, true]);
        tokio::time::advance(LEFT_OUT_FOR + Duration::from_secs(1)).await;
        assert_eq!(screen.objection(&listing), None);
        assert!(is_out_after(unbound) && !is_out_after(bound));
    }
}
