//! Follows the chain, so that a known customer's request needs no RPC call.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use alloy::{providers::Provider, rpc::types::Filter, sol_types::SolEvent};
use infertab_bindings::{Head, abi::InferenceServing::AccountChanged};
use infertab_protocol::Address;
use tokio::time::{Instant, sleep};

use crate::{Error, Till};

/// Public nodes limit the range of one log query.
const LOG_RANGE: u64 = 500;

pub(crate) struct Watch(Mutex<Seen>);

struct Seen {
    head: Head,
    at: Instant,
    /// Whatever the book read before this block may have changed unseen.
    first_block: u64,
    /// The block of each user's last change since then.
    changed: HashMap<Address, u64>,
}

impl Watch {
    pub(crate) fn new(head: Head) -> Self {
        Self(Mutex::new(Seen {
            head,
            at: Instant::now(),
            first_block: head.number,
            changed: HashMap::new(),
        }))
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn head(&self) -> Head {
        self.seen().head
    }

    /// How long ago the chain was last read in full.
    pub(crate) fn age(&self) -> Duration {
        self.seen().at.elapsed()
    }

    /// The oldest block at which a reading of this user still holds.
    pub(crate) fn valid_from(&self, user: Address) -> u64 {
        let seen = self.seen();
        seen.changed.get(&user).copied().unwrap_or(seen.first_block)
    }

    pub(crate) async fn follow(&self, till: &Till, poll: Duration) {
        let (mut caught_up, mut failing) = (false, false);
        loop {
            let result = self.step(till, caught_up).await;
            match &result {
                Err(error) if !failing => tracing::error!(%error, "cannot follow the chain"),
                Ok(()) if failing => tracing::info!("following the chain again"),
                _ => {}
            }
            failing = result.is_err();
            caught_up |= !failing;
            sleep(poll).await;
        }
    }

    async fn step(&self, till: &Till, caught_up: bool) -> Result<(), Error> {
        let (rpc, started) = (till.chain.rpc(), Instant::now());
        let head = rpc.head().await?;
        if !caught_up {
            // A refund or a revocation may have started while the gateway was down.
            for user in till.book.to_claim_by(u64::MAX).await? {
                till.refresh(user, head).await?;
            }
        }
        let mut changed = BTreeMap::new();
        for from in (self.head().number + 1..=head.number).step_by(LOG_RANGE as usize) {
            let filter = Filter::new()
                .address(till.chain.serving())
                .event_signature(AccountChanged::SIGNATURE_HASH)
                .topic1(till.provider.into_word())
                .from_block(from)
                .to_block(head.number.min(from + LOG_RANGE - 1));
            let logs = rpc.node().get_logs(&filter).await.map_err(|error| rpc.explain(error))?;
            let events = logs.iter().filter_map(|log| log.log_decode::<AccountChanged>().ok());
            changed.extend(
                events.map(|log| (log.data().user, log.block_number.unwrap_or(head.number))),
            );
        }
        self.seen().changed.extend(changed.clone());
        for user in changed.into_keys() {
            let is_customer = till.book.page(user, None).await?.account.block != 0;
            if is_customer {
                till.refresh(user, head).await?;
            }
        }
        let mut seen = self.seen();
        if head.number >= seen.head.number {
            (seen.head, seen.at) = (head, started);
        }
        Ok(())
    }
}
