//! Refuses at start the settings that would fail later, on this node or with this lock time.

use std::time::Duration;

use infertab_bindings::ChainError;
use tokio::time::sleep;

use super::logs;
use crate::{Accounts, Error, config::Following};

/// The states that a full node keeps.
const USUAL_STATES: u64 = 128;
/// The blocks that may arrive between a poll and a read that rests on it.
const MARGIN: u64 = 8;
const LOG_TRIES: u32 = 5;

pub(crate) async fn check_node(accounts: &Accounts, settings: Following) -> Result<(), Error> {
    let (lock_time, poll) = (accounts.chain.lock_time(), settings.poll_ms.get());
    let slowest = lock_time * 1000 / 4;
    if poll > slowest {
        return Err(Error::Unsupported {
            setting: "poll_ms",
            reason: format!(
                "with {poll} ms between reads, a refund could pass the ledger's lock time of {lock_time} seconds unclaimed. Set it to at most {slowest}"
            ),
        });
    }
    accounts.chain.rpc().refuse_other_chains().await?;
    let head = accounts.chain.rpc().head().await?.number;
    check_logs(accounts, head.saturating_sub(MARGIN)).await?;
    match settings.confirmations {
        0 => Ok(()),
        depth => check_states(accounts, head, depth).await,
    }
}

async fn check_logs(accounts: &Accounts, block: u64) -> Result<(), Error> {
    let mut tries = 1;
    loop {
        match logs::query(accounts, block, block).await {
            // One refusal can be that of a node that lags.
            Err(ChainError::Refused(_)) if tries < LOG_TRIES => tries += 1,
            Err(ChainError::Refused(cause)) => {
                return Err(Error::Unsupported {
                    setting: "rpc_url",
                    reason: format!(
                        "the node refuses eth_getLogs ({cause}). Use one that serves logs"
                    ),
                });
            }
            logs => return Ok(logs.map(drop)?),
        }
        sleep(Duration::from_millis(100) * tries).await;
    }
}

async fn check_states(accounts: &Accounts, head: u64, depth: u64) -> Result<(), Error> {
    let (needed, safe) = (depth + MARGIN, USUAL_STATES - MARGIN);
    let refuse = |reason| Err(Error::Unsupported { setting: "confirmations", reason });
    if depth > safe && head < needed {
        return refuse(format!(
            "the chain has only {head} blocks, so the node cannot show that it keeps the state of {depth} blocks ago. Set it to at most {safe} until there are {needed}"
        ));
    }
    let read = async |block| {
        accounts.chain.standing(accounts.provider, accounts.provider, &[], Some(block)).await
    };
    let cause = match read(head.saturating_sub(needed)).await {
        // The contract can be younger than that.
        Ok(_) | Err(ChainError::NoContract { .. }) => return Ok(()),
        Err(ChainError::Refused(cause) | ChainError::Unreachable { cause, .. }) => cause,
        Err(error) => return Err(error.into()),
    };
    // Some nodes word a missing state like an outage. One that is down fails here too.
    read(accounts.chain.rpc().head().await?.number).await?;
    refuse(format!(
        "{depth} need the state of {needed} blocks ago, which the node does not keep ({cause}). Lower it, or use an archive node. A full node supports {safe}"
    ))
}
