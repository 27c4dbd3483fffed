//! Waits for the provider's node to show what the customer's already has. A customer who has just
//! funded its account and is told that it has not would fund it again.

use std::time::Duration;

use infertab_protocol::{Address, Fault};
use tokio::time::{Instant, sleep};

use super::{Admission, refusals};
use crate::accounts::book::Scope;

const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// By how many seconds a node may report a transaction before the time of its block.
const PRECONFIRMATION: u64 = 2;

/// One request's wait.
#[derive(Default)]
pub(super) struct LagWait {
    /// When it began, also in Unix seconds.
    began: Option<(Instant, u64)>,
    over: bool,
}

impl LagWait {
    pub(super) fn has_begun(&self) -> bool {
        self.began.is_some()
    }

    /// Whether what is still missing is taken not to be on chain.
    pub(super) fn is_over(&self) -> bool {
        self.over
    }
}

impl Admission {
    /// Waits for one more poll.
    pub(super) async fn next_view(&self, wait: &mut LagWait) -> Result<(), Fault> {
        if wait.has_begun() {
            sleep(self.watch.poll().min(LONGEST_PAUSE)).await;
        }
        let (began, time) = *wait.began.get_or_insert((Instant::now(), self.accounts.clock.now()));
        let is_last = began.elapsed() >= self.accounts.lag;
        if !self.watch.refresh().await {
            return Err(refusals::stale_chain());
        }
        // A block made since then follows all that the customer saw, unless the clocks disagree.
        let since = time + PRECONFIRMATION..=self.accounts.clock.now() + 1;
        wait.over = is_last || since.contains(&self.watch.view().head.timestamp);
        Ok(())
    }

    /// Waits for one more poll, and reads the user's account at it.
    pub(super) async fn look_again(&self, user: Address, wait: &mut LagWait) -> Result<(), Fault> {
        self.next_view(wait).await?;
        self.reread_funds(user).await
    }

    /// Relies on no log, and costs at most one read for each user and block.
    pub(super) async fn reread_funds(&self, user: Address) -> Result<(), Fault> {
        let _turn = self.newcomers.turn(user.as_slice()).await;
        let view = self.watch.view();
        if self.accounts.book.account(Scope::user(user), self.moment()).await?.read < view.mark() {
            self.accounts.refresh(user, Vec::new(), view).await?;
        }
        Ok(())
    }
}
