//! A gateway's chores in the book: showing that it is alive, clearing up after the dead, pruning.

use std::time::Duration;

use tokio::time::sleep;

use crate::{Till, admit::Gate, metrics};

pub(crate) const DAY: u64 = 24 * 3600;

pub(crate) async fn keep_alive(gate: &Gate) {
    let (book, name) = (&gate.till.book, &gate.till.name);
    loop {
        sleep(book.lease_time() / 3).await;
        let chores = async {
            book.lease(name, name).await?;
            gate.release_abandoned().await
        };
        if let Err(error) = chores.await {
            tracing::error!(%error, "cannot renew this gateway's lease");
        }
    }
}

pub(crate) async fn keep_tidy(till: &Till, retention_days: u32) {
    loop {
        let before = till.clock.now().saturating_sub(u64::from(retention_days) * DAY);
        let guests = till.book.prune_guests(till.clock.now()).await;
        if let Err(error) = till.book.prune(before, till.chain.lock_time()).await.and(guests) {
            tracing::error!(%error, "cannot prune the book");
        }
        if let Ok(balance) = till.chain.rpc().balance(till.provider).await {
            till.metrics.wallet.set(metrics::coins(balance));
        }
        sleep(Duration::from_secs(300)).await;
    }
}
