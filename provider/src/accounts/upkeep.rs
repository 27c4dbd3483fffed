//! A gateway's chores in the book: showing that it is alive, clearing up after the dead, pruning.

use std::time::Duration;

use tokio::time::sleep;

use crate::{Accounts, accounts::admit::Admission, metrics};

pub(crate) const DAY: u64 = 24 * 3600;

pub(crate) async fn keep_alive(admission: &Admission) {
    let (book, name) = (&admission.accounts.book, &admission.accounts.name);
    loop {
        sleep(book.lease_time() / 3).await;
        let chores = async {
            book.lease(name, name).await?;
            admission.release_abandoned().await
        };
        if let Err(error) = chores.await {
            tracing::error!(%error, "cannot renew this gateway's lease");
        }
    }
}

pub(crate) async fn keep_tidy(accounts: &Accounts, retention_days: u32) {
    loop {
        let before = accounts.clock.now().saturating_sub(u64::from(retention_days) * DAY);
        let markets = accounts.book.prune_market_orders(accounts.clock.now()).await;
        if let Err(error) =
            accounts.book.prune(before, accounts.chain.lock_time()).await.and(markets)
        {
            tracing::error!(%error, "cannot prune the book");
        }
        if let Ok(balance) = accounts.chain.rpc().balance(accounts.provider).await {
            accounts.metrics.wallet.set(metrics::coins(balance));
        }
        sleep(Duration::from_secs(300)).await;
    }
}
