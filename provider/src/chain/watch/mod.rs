//! Follows the chain into the book, so that most requests need no RPC call.
//!
//! Logs make changes known quickly, but a public node drops some, so no money rests on them: an
//! account is read again when it buys on an old reading, and on a schedule while it owes fees.

mod follower;
mod logs;
mod pace;
mod requirements;
mod stakes;

use std::{
    pin::pin,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_bindings::ChainError;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use self::{
    follower::{Follower, Position},
    pace::Pace,
};
pub(crate) use self::{requirements::check_node, stakes::keep_rereading};
use crate::{
    Accounts, Error,
    accounts::{View, account::Cutoff},
    config::Following,
};

/// However many requests ask for one, polls are this far apart.
const SHORTEST_POLL: Duration = Duration::from_millis(200);
const LONGEST_WAIT_FOR_A_POLL: Duration = Duration::from_secs(10);
/// A poll that takes longer has met a node in trouble.
const SLOWEST_POLL: Duration = Duration::from_secs(5);
const LONGEST_LAG_AT_START: Duration = Duration::from_secs(30);
const LONGEST_LOCAL_LAG: Duration = Duration::from_secs(5);

pub(crate) struct Watch {
    pace: Pace,
    seen: watch::Sender<Seen>,
    busy: Mutex<Busy>,
    hurry: Notify,
    woken: Notify,
}

#[derive(Clone, Copy)]
struct Seen {
    position: Position,
    /// When the last poll that succeeded began.
    succeeded: Instant,
    /// When the last poll that ended began.
    tried: Instant,
}

/// The latest stretch of time in which customers kept the polls at full pace.
#[derive(Clone, Copy)]
struct Busy {
    since: Instant,
    until: Instant,
}

impl Watch {
    /// Catches up with all that happened since the book last followed the chain.
    pub(crate) async fn start(
        accounts: &Accounts,
        settings: Following,
    ) -> Result<(Self, Follower), Error> {
        let (mut follower, start) = (Follower::resume(accounts, settings).await?, Instant::now());
        let (position, began) = loop {
            let began = Instant::now();
            match follower.catch_up(accounts).await {
                // A local chain is also rewound, and then makes no block until it is used.
                Err(Error::NodeBehind(_))
                    if accounts.chain.rpc().is_dev() && start.elapsed() > LONGEST_LOCAL_LAG =>
                {
                    accounts.book.start_era().await?
                }
                Err(error) if may_be_lag(&error) && start.elapsed() < LONGEST_LAG_AT_START => {
                    sleep(SHORTEST_POLL.max(start.elapsed() / 4)).await
                }
                position => break (position?, began),
            }
        };
        let watch = Self {
            pace: Pace::new(settings, accounts.chain.lock_time()),
            seen: watch::Sender::new(Seen { position, succeeded: began, tried: began }),
            busy: Mutex::new(Busy { since: began, until: began }),
            hurry: Notify::new(),
            woken: Notify::new(),
        };
        Ok((watch, follower))
    }

    /// The time between polls while customers are buying.
    pub(crate) fn poll(&self) -> Duration {
        self.pace.busy
    }

    /// The latest block that the book has been followed to.
    pub(crate) fn view(&self) -> View {
        self.seen.borrow().position.view
    }

    pub(crate) fn age(&self) -> Duration {
        self.seen.borrow().succeeded.elapsed()
    }

    /// Whether the node keeps up with the polls of a busy gateway.
    pub(crate) fn is_keeping_up(&self) -> bool {
        let seen = self.seen.borrow();
        seen.tried == seen.succeeded && seen.succeeded.elapsed() < self.pace.busy + SLOWEST_POLL
    }

    /// The readings that work may be sold on at the time `now`. While there are no better ones to
    /// be had, that is all those since which no refund can have come near its unlocking.
    pub(crate) fn cutoff(&self, now: u64) -> Cutoff {
        let life =
            if self.is_keeping_up() { self.pace.buyer_reading } else { self.pace.last_resort };
        self.seen.borrow().position.cutoff(now.saturating_sub(life))
    }

    /// Keeps the polls at full pace for a customer. After a quiet time, it waits for the first.
    pub(crate) async fn wake(&self) {
        let (now, since) = (Instant::now(), self.extend_busy());
        let is_fresh = |seen: &Seen| seen.tried + self.pace.busy >= since;
        if now < since + SLOWEST_POLL && !is_fresh(&self.seen.borrow()) {
            self.hurry.notify_one();
            timeout_at(since + SLOWEST_POLL, self.seen.subscribe().wait_for(is_fresh)).await.ok();
        }
    }

    fn extend_busy(&self) -> Instant {
        let (mut busy, now) = (self.busy(), Instant::now());
        let was_idle = busy.until <= now;
        busy.until = now + self.pace.idle;
        if was_idle {
            busy.since = now;
            self.woken.notify_waiters();
        }
        busy.since
    }

    fn busy(&self) -> MutexGuard<'_, Busy> {
        self.busy.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until the book has all that is on chain now. False when the chain cannot be read.
    pub(crate) async fn refresh(&self) -> bool {
        let (asked, mut seen) = (Instant::now(), self.seen.subscribe());
        self.hurry.notify_one();
        let polled =
            timeout(LONGEST_WAIT_FOR_A_POLL, seen.wait_for(|seen| seen.tried >= asked)).await;
        polled.is_ok_and(|seen| seen.is_ok_and(|seen| seen.succeeded >= asked))
    }

    pub(crate) async fn follow(&self, accounts: &Accounts, mut follower: Follower) {
        let (mut trouble, mut reported) = (None::<Instant>, false);
        loop {
            self.pause(trouble).await;
            let began = Instant::now();
            match follower.catch_up(accounts).await {
                Ok(position) => {
                    if reported {
                        tracing::info!("following the chain again");
                    }
                    (trouble, reported) = (None, false);
                    self.seen.send_replace(Seen { position, succeeded: began, tried: began });
                }
                Err(error) => {
                    let lasted = trouble.get_or_insert(began).elapsed();
                    // The next call may well land on a node that has the block.
                    if may_be_lag(&error) && lasted < LONGEST_WAIT_FOR_A_POLL {
                        continue;
                    }
                    if !std::mem::replace(&mut reported, true) {
                        tracing::error!(%error, "cannot follow the chain");
                    }
                    self.seen.send_modify(|seen| seen.tried = began);
                }
            }
        }
    }

    /// Waits until the next poll is due or asked for. After `trouble`, that is soon at first.
    async fn pause(&self, trouble: Option<Instant>) {
        let longest = trouble.map_or(Duration::MAX, |since| since.elapsed() / 4);
        let due = async {
            sleep(self.pace.busy.min(longest)).await;
            let woken = pin!(self.woken.notified());
            if self.busy().until <= Instant::now() {
                timeout(self.pace.idle.min(longest).saturating_sub(self.pace.busy), woken)
                    .await
                    .ok();
            }
        };
        let due_or_asked = async {
            tokio::select! { () = due => {}, () = self.hurry.notified() => {} }
        };
        tokio::join!(sleep(self.pace.busy.min(SHORTEST_POLL)), due_or_asked);
    }
}

/// Nodes that lack a block say so in many ways, none of which is a failure to answer.
fn may_be_lag(error: &Error) -> bool {
    matches!(error, Error::NodeBehind(_) | Error::Chain(ChainError::Refused(_)))
}
