//! Follows the chain into the book, so that a known customer's request needs no RPC call.

use std::{collections::BTreeMap, time::Duration};

use alloy::{
    providers::Provider,
    rpc::types::{Filter, Log},
    sol_types::SolEvent,
};
use futures::{StreamExt, TryStreamExt, stream};
use infertab_bindings::{
    ChainError, Head,
    abi::InferenceServing::{AccountChanged, GrantRevoked},
};
use infertab_protocol::{Address, B256};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use crate::{
    Error, Till,
    account::Account,
    book::{Followed, Scope},
    config::Following,
    till::View,
};

const WIDEST_RANGE: u64 = 2000;
/// After a longer absence, reading the accounts at stake again is quicker than the logs.
const LONGEST_GAP: u64 = 100_000;
const LONGEST_LAG: Duration = Duration::from_secs(5);
const DEEPEST_REORG: u64 = 256;
/// However many requests ask for news, polls are this far apart.
const SHORTEST_POLL: Duration = Duration::from_millis(200);
const LONGEST_WAIT_FOR_NEWS: Duration = Duration::from_secs(10);

/// Users to read again, each with any grants that need it besides the active ones.
type Changes = BTreeMap<Address, Vec<B256>>;

pub(crate) struct Watch {
    settings: Following,
    seen: watch::Sender<Seen>,
    hurry: Notify,
}

#[derive(Clone, Copy)]
struct Seen {
    view: View,
    /// When the last poll that succeeded began.
    succeeded: Instant,
    /// When the last poll that ended began.
    tried: Instant,
}

/// The state of the loop that polls.
pub(crate) struct Follower {
    followed: Option<Followed>,
    /// The last view of a node that was not behind, and when that was.
    last: Option<(View, Instant)>,
    /// How many blocks the node is thought to allow in one log query.
    range: u64,
}

impl Watch {
    /// Catches up with all that happened since the book last followed the chain.
    pub(crate) async fn start(till: &Till, settings: Following) -> Result<(Self, Follower), Error> {
        let mut follower =
            Follower { followed: till.book.followed().await?, last: None, range: WIDEST_RANGE };
        let began = Instant::now();
        let view = follower.step(till, &settings).await?;
        let seen = watch::Sender::new(Seen { view, succeeded: began, tried: began });
        Ok((Self { settings, seen, hurry: Notify::new() }, follower))
    }

    pub(crate) fn poll(&self) -> Duration {
        Duration::from_millis(self.settings.poll_ms.get())
    }

    /// The latest block whose events are all in the book.
    pub(crate) fn view(&self) -> View {
        self.seen.borrow().view
    }

    pub(crate) fn age(&self) -> Duration {
        self.seen.borrow().succeeded.elapsed()
    }

    /// Waits until the book has all that is on chain now. False when the chain cannot be read.
    pub(crate) async fn news(&self) -> bool {
        let (asked, mut seen) = (Instant::now(), self.seen.subscribe());
        self.hurry.notify_one();
        let polled =
            timeout(LONGEST_WAIT_FOR_NEWS, seen.wait_for(|seen| seen.tried >= asked)).await;
        polled.is_ok_and(|seen| seen.is_ok_and(|seen| seen.succeeded >= asked))
    }

    pub(crate) async fn follow(&self, till: &Till, mut follower: Follower) {
        let (shortest, mut failing) = (self.poll().min(SHORTEST_POLL), false);
        loop {
            sleep(shortest).await;
            timeout(self.poll() - shortest, self.hurry.notified()).await.ok();
            let began = Instant::now();
            let result = follower.step(till, &self.settings).await;
            match &result {
                Err(error) if !failing => tracing::error!(%error, "cannot follow the chain"),
                Ok(_) if failing => tracing::info!("following the chain again"),
                _ => {}
            }
            failing = result.is_err();
            self.seen.send_modify(|seen| {
                seen.tried = began;
                if let Ok(view) = result {
                    (seen.view, seen.succeeded) = (view, began);
                }
            });
        }
    }
}

impl Follower {
    async fn step(&mut self, till: &Till, settings: &Following) -> Result<View, Error> {
        let mut era = till.book.era().await?;
        let witnesses = till.book.witnesses().await?;
        let mut head = till.chain.rpc().head().await?;
        let age = till.clock.now().saturating_sub(head.timestamp);
        if settings.max_block_age_seconds.is_some_and(|most| age > most.get()) {
            return Err(
                ChainError::Refused(format!("its latest block is {age} seconds old")).into()
            );
        }

        let followed = self.followed.filter(|followed| followed.era == era);
        let relied_on: Vec<(u64, B256)> = followed
            .map(|followed| (followed.block, followed.hash))
            .into_iter()
            .chain(witnesses.clone())
            .collect();
        // Behind a load balancer, a node that is a little behind is far likelier than a shorter chain.
        if relied_on.iter().any(|(block, _)| *block > head.number)
            && let Some((view, _)) = self.last.filter(|(_, at)| at.elapsed() < LONGEST_LAG)
        {
            return Ok(view);
        }
        let mut intact =
            self.followed.is_none_or(|followed| head.number <= followed.block + LONGEST_GAP);
        for (block, hash) in relied_on {
            intact = intact && is_on_chain(till, head, block, hash).await?;
        }
        if !intact {
            tracing::warn!(
                block = head.number,
                "the chain is not the one that was followed, so accounts are read again"
            );
            till.metrics.reorgs.inc();
            till.book.start_era().await?;
            // A block read before an era began must not be entered under it.
            era = till.book.era().await?;
            head = till.chain.rpc().head().await?;
        }

        let view = View { era, head };
        let mut changes =
            if intact && followed.is_some() { Changes::new() } else { at_stake(till).await? };
        if let Some(last) = self.followed.filter(|_| intact) {
            // An era that another replica began may have begun on a shorter chain.
            let after = if last.era == era {
                last.block
            } else {
                last.block.min(head.number).saturating_sub(DEEPEST_REORG)
            };
            self.add_changes(till, after, head.number, &mut changes).await?;
        }
        let entered = stream::iter(changes).map(|(user, grants)| enter(till, user, grants, view));
        entered.buffer_unordered(8).try_collect::<()>().await?;

        let followed = Followed { era, block: head.number, hash: head.hash };
        if self.followed != Some(followed) {
            till.book.set_followed(followed).await?;
            self.followed = Some(followed);
        }
        // From here on, a change to one of those blocks changes the followed one too.
        for (_, hash) in witnesses {
            till.book.dismiss_witness(hash).await?;
        }
        self.last = Some((view, Instant::now()));
        Ok(view)
    }

    /// Adds who changed something after block `after`, or has had an earlier change confirmed since.
    async fn add_changes(
        &mut self,
        till: &Till,
        after: u64,
        head: u64,
        changes: &mut Changes,
    ) -> Result<(), Error> {
        let depth = till.confirmations;
        if head == after {
            return Ok(());
        }
        for log in self.logs(till, (after + 1).saturating_sub(depth), head).await? {
            if log.block_number.is_some_and(|block| block <= after && block + depth > head) {
                continue;
            }
            if let Ok(changed) = log.log_decode::<AccountChanged>() {
                changes.entry(changed.data().user).or_default();
            } else if let Ok(revoked) = log.log_decode::<GrantRevoked>() {
                changes.entry(revoked.data().user).or_default().push(revoked.data().grant);
            }
        }
        Ok(())
    }

    /// Nodes limit a query's range or its results, and agree on no way of saying so. So any failure
    /// halves the range, and each full-width success widens it a little.
    async fn logs(&mut self, till: &Till, mut from: u64, to: u64) -> Result<Vec<Log>, Error> {
        let (rpc, mut logs) = (till.chain.rpc(), Vec::new());
        let filter = Filter::new()
            .address(till.chain.serving())
            .event_signature(vec![AccountChanged::SIGNATURE_HASH, GrantRevoked::SIGNATURE_HASH])
            .topic1(till.provider.into_word());
        while from <= to {
            let width = self.range.min(to - from + 1);
            match rpc
                .node()
                .get_logs(&filter.clone().from_block(from).to_block(from + width - 1))
                .await
            {
                Ok(found) => {
                    logs.extend(found);
                    from += width;
                    self.range = self.range.max(WIDEST_RANGE.min(width + width.div_ceil(16)));
                }
                Err(_) if width > 1 => self.range = width / 2,
                Err(error) => return Err(rpc.explain(error).into()),
            }
        }
        Ok(logs)
    }
}

async fn is_on_chain(till: &Till, head: Head, block: u64, hash: B256) -> Result<bool, Error> {
    Ok(match head.number.checked_sub(block) {
        None => false,
        Some(0) => head.hash == hash,
        Some(1) => head.parent == hash,
        Some(_) => {
            till.chain.rpc().block(block.into()).await?.is_some_and(|found| found.hash == hash)
        }
    })
}

/// Those with fees to claim, or with claims that may be undone. The rest are read when they return.
async fn at_stake(till: &Till) -> Result<Changes, Error> {
    let mut changes: Changes =
        till.book.to_claim_by(u64::MAX).await?.into_iter().map(|user| (user, Vec::new())).collect();
    for (user, grant) in till.book.recently_claimed().await? {
        changes.entry(user).or_default().push(grant);
    }
    Ok(changes)
}

async fn enter(till: &Till, user: Address, grants: Vec<B256>, view: View) -> Result<(), Error> {
    // First, so that no new grant comes in on an older reading and misses this change.
    let note =
        move |account: &mut Account, _: &mut _| account.changed = account.changed.max(view.mark());
    till.book.update(Scope::user(user), till.moment(view.head), note).await?;
    till.refresh(user, grants, view).await.map(drop)
}
