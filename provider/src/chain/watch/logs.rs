//! Finds out from logs whose accounts have changed, in queries as wide as the node allows.

use std::{collections::BTreeMap, time::Duration};

use alloy::{
    providers::Provider,
    rpc::types::{Filter, Log},
    sol_types::SolEvent,
};
use infertab_bindings::{
    ChainError,
    abi::InferenceServing::{AccountChanged, GrantRevoked},
};
use infertab_protocol::{Address, B256};
use tokio::time::Instant;

use crate::Accounts;

const WIDEST: u64 = 2000;
/// Until it shows otherwise, a node is taken to allow this many blocks in a query.
const MODEST: u64 = 5;
/// How many refusals in a row of a width that used to pass show a new limit, and not a lag.
const PROOF: u32 = 8;
const LIMIT_REMEMBERED: Duration = Duration::from_secs(1800);

/// What a user did in some blocks.
#[derive(Default)]
pub(super) struct Change {
    /// The last block in which they did it.
    pub(super) block: u64,
    pub(super) revoked: Vec<B256>,
}

pub(super) type Changes = BTreeMap<Address, Change>;

/// Nodes limit a query's range or its results, and agree on no way of saying so. So the limit is
/// sought between the widest query that passed and the narrowest that was refused.
pub(super) struct Logs {
    passed: u64,
    refused: Option<(u64, Instant)>,
    surprises: u32,
}

impl Logs {
    pub(super) fn new() -> Self {
        Self { passed: MODEST, refused: None, surprises: 0 }
    }

    /// How many blocks the next query covers at most.
    pub(super) fn width(&self) -> u64 {
        match self.refused {
            Some((width, at)) if width > self.passed && at.elapsed() < LIMIT_REMEMBERED => {
                self.passed.midpoint(width)
            }
            _ => WIDEST,
        }
    }

    /// Makes one query that starts at `from` and goes no further than `to`. Returns how many blocks
    /// it has added to `changes`, which is none when it has learnt to ask for fewer.
    pub(super) async fn read(
        &mut self,
        accounts: &Accounts,
        from: u64,
        to: u64,
        changes: &mut Changes,
    ) -> Result<u64, ChainError> {
        let width = self.width().min(to - from + 1);
        match query(accounts, from, from + width - 1).await {
            Ok(logs) => {
                (self.passed, self.surprises) = (self.passed.max(width), 0);
                logs.iter().for_each(|log| note(log, changes));
                Ok(width)
            }
            // A rate limit or an outage is no refusal, and says nothing about the range.
            Err(ChainError::Refused(_)) if self.narrow(width) => Ok(0),
            Err(error) => Err(error),
        }
    }

    /// Whether the refusal of a query is put down to its `width`.
    fn narrow(&mut self, width: u64) -> bool {
        if width <= self.passed {
            self.surprises += 1;
            if width == 1 || self.surprises < PROOF {
                return false;
            }
            (self.passed, self.surprises) = (1, 0);
        }
        self.refused = Some((width, Instant::now()));
        true
    }
}

pub(super) async fn query(accounts: &Accounts, from: u64, to: u64) -> Result<Vec<Log>, ChainError> {
    let filter = Filter::new()
        .address(accounts.chain.serving())
        .event_signature(vec![AccountChanged::SIGNATURE_HASH, GrantRevoked::SIGNATURE_HASH])
        .topic1(accounts.provider.into_word())
        .from_block(from)
        .to_block(to);
    let rpc = accounts.chain.rpc();
    rpc.node().get_logs(&filter).await.map_err(|error| rpc.explain(error))
}

fn note(log: &Log, changes: &mut Changes) {
    let (user, revoked) = match log.log_decode::<GrantRevoked>() {
        Ok(revoked) => (revoked.data().user, Some(revoked.data().grant)),
        Err(_) => match log.log_decode::<AccountChanged>() {
            Ok(changed) => (changed.data().user, None),
            Err(_) => return,
        },
    };
    let change = changes.entry(user).or_default();
    change.block = change.block.max(log.block_number.unwrap_or(u64::MAX));
    change.revoked.extend(revoked);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Asks for as much as it dares until it has settled, and returns how often it was refused.
    fn settle(logs: &mut Logs, limit: u64) -> usize {
        let mut refusals = 0;
        for _ in 0..100 {
            let width = logs.width();
            if width <= limit {
                logs.passed = logs.passed.max(width);
            } else {
                logs.narrow(width);
                refusals += 1;
            }
        }
        refusals
    }

    #[test]
    fn a_nodes_limit_is_found_exactly_and_again_when_it_falls() {
        let mut logs = Logs::new();
        for limit in [2000, 500, 10, 2, 1] {
            assert!(settle(&mut logs, limit) <= 20);
            assert_eq!(logs.width(), limit);
        }
    }

    #[test]
    fn a_few_refusals_of_a_width_that_has_passed_narrow_nothing() {
        let mut logs = Logs::new();
        settle(&mut logs, 10);
        assert!(![10, 3, 1, 10].into_iter().any(|width| logs.narrow(width)));
        assert_eq!(logs.width(), 10);
    }
}
