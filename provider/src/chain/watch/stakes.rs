//! Rereads the accounts with unclaimed fees, so that a log that was dropped or skipped loses none.
//! Each reading is saved with its time, so a restart or another replica carries on from there.

use std::time::Duration;

use infertab_bindings::ChainError;

use super::{Seen, Watch};
use crate::{Accounts, Error, accounts::account::Cutoff};

/// A node may soon forget the state of an older view.
const OLDEST_VIEW: Duration = Duration::from_secs(5);

pub(crate) async fn keep_rereading(accounts: &Accounts, watch: &Watch) {
    let (mut seen, mut searched, mut failing) = (watch.seen.subscribe(), None::<Cutoff>, false);
    loop {
        let Seen { position, succeeded, tried } = *seen.borrow_and_update();
        let now = accounts.moment(position.view.head).now;
        let mut cutoff = position.cutoff(now.saturating_sub(watch.pace.stake_reading));
        if tried > succeeded {
            // There may be any number of blocks since.
            cutoff.head = u64::MAX;
        }
        let is_due = searched.is_none_or(|last| {
            (last.era, last.block) != (cutoff.era, cutoff.block)
                || (cutoff.head == u64::MAX && last.head != u64::MAX)
                || last.time.abs_diff(cutoff.time) >= watch.pace.stake_search
        });
        if is_due {
            let result = reread(accounts, watch, cutoff).await;
            match &result {
                Ok(()) => searched = Some(cutoff),
                Err(error) if !failing => {
                    tracing::error!(%error, "cannot reread the accounts with unclaimed fees")
                }
                Err(_) => {}
            }
            failing = result.is_err();
        }
        if seen.changed().await.is_err() {
            return;
        }
    }
}

/// One at a time, which leaves most of a node's rate to customers.
async fn reread(accounts: &Accounts, watch: &Watch, cutoff: Cutoff) -> Result<(), Error> {
    let mut result = Ok(());
    for user in accounts.book.stakes_read_before(cutoff).await? {
        // A node that fails at its logs can still show an account.
        let is_followed =
            watch.is_keeping_up() && (watch.age() <= OLDEST_VIEW || watch.refresh().await);
        let view = if is_followed { watch.view() } else { accounts.latest().await? };
        match accounts.refresh(user, Vec::new(), view).await {
            Ok(_) => {}
            // An account that the node refuses must not hide those behind it.
            Err(error @ Error::Chain(ChainError::Refused(_))) => result = Err(error),
            Err(error) => return Err(error),
        }
    }
    result
}
