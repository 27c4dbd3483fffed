//! What a customer owes, as the book keeps it. No I/O.

use std::collections::BTreeMap;

use infertab_protocol::{Amount, B256, keccak256};
use infertab_provider::GuestOrder;
use serde::{Deserialize, Serialize};

/// After this many seconds, a request's reservation is taken to be that of a process that died.
const LONGEST_REQUEST: u64 = 3600;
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

impl GuestOrder for Answered {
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

    /// Notes the sub-account's `nonce` on chain, and gives what is to be settled now.
    pub(super) fn batch(&mut self, nonce: u64, least: Amount) -> Option<Batch> {
        self.conclude(nonce);
        if self.pending.is_none() && !self.owed.is_zero() && self.owed >= least {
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

    /// The sub-account is gone. If it is opened again, the debt must not be taken twice.
    pub(super) fn write_off(&mut self) {
        (self.owed, self.pending, self.settled) = (Amount::ZERO, None, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn units(count: u128) -> Amount {
        Amount::from_units(count)
    }

    #[test]
    fn a_settlement_is_repeated_unchanged_until_the_chain_has_it_and_then_counts_once() {
        let mut account = Account::default();
        account.bill(B256::ZERO, units(30));
        assert!(account.batch(7, units(31)).is_none());
        assert_eq!(account.batch(7, units(0)).unwrap().nonce, 8);
        account.bill(B256::ZERO, units(5));
        let fee_at = |account: &mut Account, nonce| {
            account.batch(nonce, units(0)).map(|batch| (batch.nonce, batch.fee))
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
        account.batch(0, units(0));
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
