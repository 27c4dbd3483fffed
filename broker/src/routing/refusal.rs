//! Where a request is still worth sending, once an engine has refused it or failed on it.

use std::sync::Arc;

use super::{Listing, RouteError, candidate::Candidate};
use crate::Error;

pub(super) struct Refusal {
    by: Arc<Listing>,
    /// The context that the request does not fit, if that was the reason.
    outgrown: Option<u64>,
}

impl Refusal {
    pub(super) async fn by(candidate: &Candidate, error: &RouteError) -> Self {
        let outgrown = match error {
            RouteError::Broker(Error::Refused(fault)) if fault.is_context_overflow() => {
                context_of(candidate).await
            }
            _ => None,
        };
        Self { by: candidate.listing.clone(), outgrown }
    }

    /// One engine is often on sale in several markets, under names that do not show it. So only a
    /// larger context is a reason to try another market.
    pub(super) async fn may_pass_at(&self, other: &Candidate) -> bool {
        match self.outgrown {
            Some(outgrown) => context_of(other).await.is_some_and(|context| context > outgrown),
            None => other.listing.market == self.by.market,
        }
    }
}

async fn context_of(candidate: &Candidate) -> Option<u64> {
    candidate.card().await.ok()?.context_length
}
