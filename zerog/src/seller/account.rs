//! What a customer owes, as the book keeps it. No I/O.

use std::collections::BTreeMap;

use infertab_protocol::{Amount, B256, keccak256};
use infertab_provider::MarketOrder;
use serde::{Deserialize, Serialize};

/// After this many seconds, a request's reservation is taken to be that of a process that died.
const LONGEST_REQUEST: u64 = 3600;
/// For this many seconds, a sub-account that is missing may only be too new for the node.
const LONGEST_LAG: u64 = 600;
const SIGNATURES_KEPT: u64 = 24 * 3600;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Account {
    /// Fees that no settlement on chain is known to cover.
    pub(super) owed: Amount,
    /// The most that each running request can cost, and when it began.
    running: BTreeMap<B256, (Amount, u64)>,
    /// A running hash of the requests and their fees.
    requests: B256,
    /// It is sent again as it is until it is on chain, where its nonce lets it count once.
    pub(super) pending: Option<Batch>,
    /// The nonce of the last one on chain, and its fee.
    settled: Option<(u64, Amount)>,
    /// What its settlements have cost in gas beyond what they brought in.
    #[serde(default, skip_serializing_if = "is_zero")]
    gas_loss: Amount,
    /// The chain's time since which no node has shown its sub-account.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    missing_since: Option<u64>,
}

fn is_zero(amount: &Amount) -> bool {
    amount.is_zero()
}

/// What a round of settlements knows of one sub-account.
#[derive(Clone, Copy)]
pub(super) struct Prospect {
    pub(super) nonce: u64,
    pub(super) balance: Amount,
    /// Less is left for later.
    pub(super) least: Amount,
    pub(super) gas_cost: Amount,
    /// Whether a refund is about to unlock.
    pub(super) last_chance: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Batch {
    pub(super) nonce: u64,
    pub(super) fee: Amount,
    pub(super) requests: B256,
}

/// The text to sign for one answer.
#[derive(Serialize, Deserialize)]
pub(super) struct Answered {
    pub(super) text: String,
    pub(super) at: u64,
}

impl MarketOrder for Answered {
    fn keep_until(&self) -> Option<u64> {
        Some(self.at + SIGNATURES_KEPT)
    }
}

impl Account {
    /// Reserves `cost` out of a balance that was read at the sub-account's `nonce`, or says how
    /// much it would need.
    pub(super) fn admit(
        &mut self,
        id: B256,
        cost: Amount,
        (free, nonce): (Amount, u64),
        now: u64,
    ) -> Result<(), Amount> {
        self.running.retain(|_, (_, began)| now < *began + LONGEST_REQUEST);
        let unseen = self
            .settled
            .filter(|(settled, _)| nonce < *settled)
            .map_or(Amount::ZERO, |(_, fee)| fee);
        let needed = self.owed
            + unseen
            + self.running.values().map(|(cost, _)| *cost).sum::<Amount>()
            + cost;
        if needed > free {
            return Err(needed);
        }
        self.running.insert(id, (cost, now));
        Ok(())
    }

    pub(super) fn bill(&mut self, id: B256, fee: Amount) {
        self.running.remove(&id);
        self.owed += fee;
        self.requests =
            keccak256([&self.requests[..], &id[..], &fee.units().to_be_bytes()].concat());
    }

    /// Notes the sub-account's nonce on chain, and gives what is to be settled now. A settlement must
    /// pay for its gas, but for one last chance, whose loss later ones must make up.
    pub(super) fn batch(&mut self, prospect: Prospect) -> Option<Batch> {
        let Prospect { nonce, balance, least, gas_cost, last_chance } = prospect;
        self.missing_since = None;
        self.conclude(nonce);
        let amount = self.owed.min(balance);
        if amount.is_zero() {
            return None;
        }
        let is_due = amount >= least.max(gas_cost) || (last_chance && self.gas_loss.is_zero());
        if self.pending.is_none() && is_due {
            self.gas_loss = self.gas_loss + gas_cost - amount;
            let nonce = self.settled.map_or(nonce, |(settled, _)| settled.max(nonce)) + 1;
            self.pending = Some(Batch { nonce, fee: self.owed, requests: self.requests });
        }
        self.pending
    }

    /// Ends the pending settlement if the chain has reached its nonce.
    pub(super) fn conclude(&mut self, nonce: u64) {
        if let Some(batch) = self.pending.take_if(|batch| batch.nonce <= nonce) {
            (self.owed, self.settled) = (self.owed - batch.fee, Some((batch.nonce, batch.fee)));
        }
    }

    /// Notes that a node whose latest block is of `time` lacks the sub-account. True if its fees
    /// are written off for that.
    pub(super) fn miss(&mut self, time: u64) -> bool {
        let is_gone = time >= *self.missing_since.get_or_insert(time) + LONGEST_LAG;
        if is_gone {
            self.write_off();
        }
        is_gone
    }

    /// The sub-account is gone. If it is opened again, the debt must not be taken twice.
    pub(super) fn write_off(&mut self) {
        (self.owed, self.pending, self.settled) = (Amount::ZERO, None, None);
        self.missing_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn units(count: u128) -> Amount {
        Amount::from_units(count)
    }

    fn at(nonce: u64, least: u128) -> Prospect {
        let (balance, least, gas_cost) = (units(1000), units(least), Amount::ZERO);
        Prospect { nonce, balance, least, gas_cost, last_chance: false }
    }

    #[test]
    fn fees_are_written_off_only_when_the_sub_account_stays_missing_for_ten_minutes() {
        let mut account = Account::default();
        account.bill(B256::ZERO, units(30));
        assert!(!account.miss(0) && !account.miss(599));
        account.batch(at(0, 31));
        assert!(!account.miss(600) && account.owed == units(30));
        assert!(account.miss(1200) && account.owed.is_zero());
    }

    #[test]
    fn only_one_settlement_is_made_at_a_loss_until_others_have_made_that_up() {
        let (mut account, mut nonce) = (Account::default(), 0);
        let mut settles = |fee, balance, last_chance| {
            account.bill(B256::ZERO, units(fee));
            let (balance, gas_cost) = (units(balance), units(10));
            let batch = account.batch(Prospect { balance, gas_cost, last_chance, ..at(nonce, 0) });
            nonce += u64::from(batch.is_some());
            batch.map(|batch| batch.fee.units())
        };
        assert_eq!(settles(1, 99, false), None);
        assert_eq!(settles(1, 99, true), Some(2));
        assert_eq!(settles(1, 99, true), None);
        assert_eq!(settles(17, 9, true), None, "the balance does not cover the gas");
        assert_eq!(settles(0, 99, false), Some(18));
        assert_eq!(settles(1, 0, true), None);
        assert_eq!(settles(0, 99, true), Some(1));
    }

    #[test]
    fn a_settlement_is_repeated_unchanged_until_the_chain_has_it_and_then_counts_once() {
        let mut account = Account::default();
        account.bill(B256::ZERO, units(30));
        assert!(account.batch(at(7, 31)).is_none());
        assert_eq!(account.batch(at(7, 0)).unwrap().nonce, 8);
        account.bill(B256::ZERO, units(5));
        let fee_at = |account: &mut Account, nonce| {
            account.batch(at(nonce, 0)).map(|batch| (batch.nonce, batch.fee))
        };
        assert_eq!(fee_at(&mut account, 7), Some((8, units(30))));
        assert_eq!(fee_at(&mut account, 8), Some((9, units(5))));
        assert_eq!(fee_at(&mut account, 9), None);
    }

    #[test]
    fn an_account_of_a_book_of_format_3_opens_whole() {
        let stored = include_str!("../../formats/account-3.json").trim();
        assert_eq!(
            serde_json::to_string(&serde_json::from_str::<Account>(stored).unwrap()).unwrap(),
            stored
        );
    }

    #[test]
    fn a_balance_from_before_a_settlement_is_not_spent_again() {
        let mut account = Account::default();
        account.bill(B256::ZERO, units(60));
        account.batch(at(0, 0));
        account.conclude(1);
        assert_eq!(account.admit(B256::ZERO, units(50), (units(100), 0), 0), Err(units(110)));
        assert_eq!(account.admit(B256::ZERO, units(40), (units(40), 1), 0), Ok(()));
        assert_eq!(
            account.admit(B256::repeat_byte(1), units(1), (units(40), 1), 0),
            Err(units(41))
        );
        assert_eq!(
            account.admit(B256::repeat_byte(1), units(1), (units(40), 1), LONGEST_REQUEST),
            Ok(())
        );
    }
}
