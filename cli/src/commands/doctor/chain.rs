//! The checks that buyers and sellers share.

use anyhow::Result;
use infertab_bindings::{Chain, Rpc};
use infertab_protocol::{Clock, SystemClock};

use crate::{output::time, settings::Settings};

/// Providers refuse a header whose clock is further off.
const CLOCK_SLACK: u64 = 600;

pub(super) async fn node(settings: &Settings) -> Result<(Rpc, String)> {
    let rpc = settings.rpc().await?;
    for (origin, failure) in rpc.check_nodes().await {
        failure.map_or(Ok(()), |failure| {
            Err(anyhow::anyhow!("{origin} cannot stand in: {failure}"))
        })?;
    }
    let (head, now) = (rpc.head().await?, SystemClock.now());
    // A local chain makes a block only when it has a transaction.
    let behind = !rpc.is_dev() && now > head.timestamp + CLOCK_SLACK;
    anyhow::ensure!(
        !behind && head.timestamp <= now + CLOCK_SLACK,
        "the last block is of {}, and this machine's clock says {}. Set the clock, or use a node that is in sync",
        time(head.timestamp),
        time(now)
    );
    let message = format!("chain {}, block {}", rpc.chain_id(), head.number);
    Ok((rpc, message))
}

pub(super) async fn contracts(settings: &Settings, rpc: Rpc) -> Result<(Chain, String)> {
    let chain = Chain::at(rpc, settings.network()?.ledger).await?;
    settings.connected(&chain);
    let message = format!(
        "ledger {} in {}, with a lock time of {} seconds",
        chain.ledger(),
        chain.currency(),
        chain.lock_time()
    );
    Ok((chain, message))
}
