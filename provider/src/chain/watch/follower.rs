//! One poll: checks that the chain is still the one that was followed, and enters what is new.

use std::num::NonZeroU64;

use futures::{StreamExt, TryStreamExt, stream};
use infertab_bindings::Head;
use infertab_protocol::{Address, B256};

use super::logs::{Change, Changes, Logs};
use crate::{
    Accounts, Error,
    accounts::{
        View,
        account::{Account, Cutoff},
        book::{Followed, Scope},
    },
    config::Following,
};

/// Progress is saved after this many log queries.
const QUERIES_PER_STEP: usize = 16;
/// A gap of this many queries is always read.
const FEW_QUERIES: u64 = 4;
/// A gap of more is never read, since nothing is sold until it is.
const MOST_QUERIES: u64 = 256;
/// Plans charge about this many account reads for one log query.
const READS_PER_QUERY: u64 = 2;
/// A node that lacks a block this far below its neighbour's head has pruned it.
const DEEPEST_LAG: u64 = 1024;
const READS_AT_ONCE: usize = 8;

/// Where a poll has got to.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) view: View,
    /// No logs were read for some of the blocks up to this one.
    pub(super) skipped_to: u64,
}

/// The state of the loop that polls.
pub(crate) struct Follower {
    followed: Option<Followed>,
    logs: Logs,
    stale_after: u64,
    max_block_age: Option<NonZeroU64>,
}

impl Position {
    /// Lets through the readings that still hold here, if they are no older than `time`.
    pub(super) fn cutoff(&self, time: u64) -> Cutoff {
        Cutoff { era: self.view.era, block: self.skipped_to, time, head: self.view.head.number }
    }
}

impl Follower {
    pub(super) async fn resume(accounts: &Accounts, settings: Following) -> Result<Self, Error> {
        Ok(Self {
            followed: accounts.book.followed().await?,
            logs: Logs::new(),
            stale_after: settings.stale_seconds.get().into(),
            max_block_age: settings.max_block_age_seconds,
        })
    }

    pub(super) async fn catch_up(&mut self, accounts: &Accounts) -> Result<Position, Error> {
        loop {
            if let Some(position) = self.step(accounts).await? {
                return Ok(position);
            }
        }
    }

    /// `None` when it has stopped short of the latest block.
    async fn step(&mut self, accounts: &Accounts) -> Result<Option<Position>, Error> {
        let (era, mut relied) = (accounts.book.era().await?, accounts.book.relied_blocks().await?);
        let view = View { era, head: self.head(accounts).await? };
        // Those that a node further ahead has shown wait until this one gets there.
        relied.retain(|(block, _)| *block <= view.head.number);
        let last = self.followed.filter(|last| last.era == era);
        if !is_intact(accounts, view.head, last, &relied).await? {
            tracing::warn!(
                block = view.head.number,
                "the chain is not the one that was followed, so accounts are read again"
            );
            accounts.metrics.reorgs.inc();
            accounts.book.start_era().await?;
            accounts.book.forget_relied_blocks(&relied).await?;
            // A block read before an era began must not be entered under it.
            return Ok(None);
        }

        let followed = match last {
            Some(last) => self.read_logs(accounts, last, view).await?,
            None => {
                reread_claims(accounts, view).await?;
                Followed::at(era, view.head, view.head.number)
            }
        };
        if self.followed != Some(followed) {
            accounts.book.set_followed(followed).await?;
            self.followed = Some(followed);
        }
        if followed.block < view.head.number {
            return Ok(None);
        }
        // From here on, a change to one of those blocks changes the followed one too.
        accounts.book.forget_relied_blocks(&relied).await?;
        Ok(Some(Position { view, skipped_to: followed.skipped_to }))
    }

    async fn head(&self, accounts: &Accounts) -> Result<Head, Error> {
        let head = accounts.chain.rpc().head().await?;
        let age = accounts.clock.now().saturating_sub(head.timestamp);
        if age > self.max_block_age.map_or(u64::MAX, NonZeroU64::get).min(self.stale_after) {
            // A node that has stopped still answers, and only another can show that it has.
            accounts.chain.rpc().skip_node();
        }
        match self.max_block_age {
            Some(most) if age > most.get() => Err(Error::Unsupported {
                setting: "max_block_age_seconds",
                reason: format!(
                    "the node's latest block is {age} seconds old, and {most} are allowed. Use a node that is in sync, or raise it"
                ),
            }),
            _ => Ok(head),
        }
    }

    /// Enters the changes since `last`, as far as one step goes. Or it skips them, when that is
    /// cheaper: every earlier reading is then made again before anything rests on it.
    async fn read_logs(
        &mut self,
        accounts: &Accounts,
        last: Followed,
        view: View,
    ) -> Result<Followed, Error> {
        let (head, mut done, mut changes) = (view.head.number, last.block, Changes::new());
        for _ in 0..QUERIES_PER_STEP {
            if done == head {
                break;
            }
            if !is_worth_reading(accounts, (head - done).div_ceil(self.logs.width())).await? {
                return Ok(Followed::at(view.era, view.head, head));
            }
            done += self.logs.read(accounts, done + 1, head, &mut changes).await?;
        }
        let reached = if done == head {
            view.head
        } else {
            accounts.book.note_relied_block(view.head).await?;
            accounts.chain.rpc().block(done.into()).await?.ok_or(Error::NodeBehind(done))?
        };
        let entered =
            stream::iter(changes).map(|(user, change)| enter(accounts, user, change, view));
        entered.buffer_unordered(READS_AT_ONCE).try_collect::<()>().await?;
        Ok(Followed::at(view.era, reached, last.skipped_to))
    }
}

async fn is_worth_reading(accounts: &Accounts, queries: u64) -> Result<bool, Error> {
    Ok(queries <= FEW_QUERIES
        || (queries <= MOST_QUERIES
            && queries * READS_PER_QUERY <= accounts.book.stake_count().await?))
}

/// Only a block that contradicts what was seen shows a reorganisation. One that is missing shows a
/// node that lags, which is an error.
async fn is_intact(
    accounts: &Accounts,
    head: Head,
    last: Option<Followed>,
    relied: &[(u64, B256)],
) -> Result<bool, Error> {
    if let Some(last) = last.filter(|last| last.block > head.number) {
        // No ancestor of the followed block is younger than it.
        let is_younger = last.time.is_some_and(|time| head.timestamp > time);
        return if is_younger { Ok(false) } else { Err(Error::NodeBehind(last.block)) };
    }
    for &(block, hash) in last.map(|last| (last.block, last.hash)).iter().chain(relied) {
        let found = match head.number - block {
            0 => head.hash,
            1 => head.parent,
            depth => match accounts.chain.rpc().block(block.into()).await? {
                Some(found) => found.hash,
                None if depth > DEEPEST_LAG => return Ok(false),
                None => return Err(Error::NodeBehind(block)),
            },
        };
        if found != hash {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Finds the claims that the reorganisation before this era has undone.
async fn reread_claims(accounts: &Accounts, view: View) -> Result<(), Error> {
    let reread = async |(user, grant): (Address, B256)| {
        let account =
            accounts.book.account(Scope::grant(user, grant), accounts.moment(view.head)).await?;
        if account.current(grant, Cutoff::era(view.era)).is_none() {
            accounts.refresh(user, vec![grant], view).await?;
        }
        Ok(())
    };
    let claims = stream::iter(accounts.book.recently_claimed().await?);
    claims.map(reread).buffer_unordered(READS_AT_ONCE).try_collect().await
}

async fn enter(
    accounts: &Accounts,
    user: Address,
    change: Change,
    view: View,
) -> Result<(), Error> {
    // First, so that no new grant comes in on an older reading and misses this change.
    let note = move |account: &mut Account, _: &mut _| {
        account.changed = account.changed.max(view.mark());
        account.read
    };
    let read = accounts.book.update(Scope::user(user), accounts.moment(view.head), note).await?;
    // Another replica, or a poll that failed later on, may have read it already.
    if (read.era, read.block) < (view.era, change.block) || !change.revoked.is_empty() {
        accounts.refresh(user, change.revoked, view).await?;
    }
    Ok(())
}
