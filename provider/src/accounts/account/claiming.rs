//! Which of an account's fees to claim, and when.
//!
//! Vouchers and grants cost a customer nothing, and each can put a fee at risk. So a claim must pay
//! for its gas. The exception is one claim near a deadline, whose loss the same customer's later
//! claims must make up before there is another.

use std::cmp::Reverse;

use infertab_bindings::abi::InferenceServing::Claim;
use infertab_protocol::{Amount, B256};
use serde::{Deserialize, Serialize};

use super::{Account, Line, MOST_GRANTS, Moment};

/// Rows in one transaction.
pub(crate) const BATCH: usize = 50;
/// Gas figures, rounded up. A transaction's includes the first write to the provider's earnings.
const TRANSACTION_GAS: u64 = 50_000;
const FIRST_ROW_GAS: u64 = 50_000;
pub(crate) const ROW_GAS: u64 = 24_000;
/// How often in a lock time a waiting fee is held against the price of gas again.
const REVIEWS: u64 = 24;

/// One grant's part in a claim.
#[derive(Clone)]
pub(crate) struct Row {
    pub(crate) grant: B256,
    pub(crate) claim: Claim,
    /// What it would bring in.
    pub(crate) amount: Amount,
    pub(crate) gas: u64,
    /// When that gets out of reach.
    deadline: u64,
}

/// The last time that fees at risk were held against the price of gas. With it, the book alone can
/// tell that a new voucher changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Review {
    time: u64,
    gas_price: Amount,
}

/// What these rows bring in, and the gas of claiming them with no others.
pub(crate) fn amount_and_gas<'a>(rows: impl IntoIterator<Item = &'a Row>) -> (Amount, u64) {
    let (mut amount, mut gas) = (Amount::ZERO, 0);
    for (index, row) in rows.into_iter().enumerate() {
        amount += row.amount;
        gas += row.gas + if index % BATCH == 0 { TRANSACTION_GAS } else { 0 };
    }
    (amount, gas)
}

impl Account {
    /// What a claim would bring in now.
    pub(crate) fn collectable(&self, at: Moment) -> Amount {
        self.balance.min(self.unclaimed(at) + self.debt - self.owed(at))
    }

    /// Whether a refund reaches into the fees.
    fn is_leaving(&self, at: Moment) -> bool {
        self.collectable(at) > self.balance - self.pending_refund
    }

    /// Whether no fee should wait for a routine claim. Unclaimed grants would soon lock their
    /// user out.
    fn is_all_pressing(&self, at: Moment) -> bool {
        self.is_leaving(at) || self.grants.len() >= MOST_GRANTS / 2
    }

    /// When the account next needs a look, if there is anything to claim.
    pub(crate) fn claim_by(&self, at: Moment) -> Option<u64> {
        if self.collectable(at).is_zero() {
            return None;
        }
        let has_fees =
            |line: &&Line| !line.due().is_zero() || !self.debt.min(line.room()).is_zero();
        let ends = || self.claimable_lines(at).filter(has_fees).map(|line| line.ends_at);
        let from = if self.is_all_pressing(at) { 0 } else { ends().min()? };
        let waiting = self.review.filter(|review| {
            from <= at.now && self.clone().review(review.gas_price, at).is_empty()
        });
        let Some(review) = waiting else { return Some(from) };
        // All accounts come up at the same times, and share one read of the price.
        let step = (at.lock_time / REVIEWS).max(1);
        ends().filter(|end| *end > at.now).chain([(review.time / step + 1) * step]).min()
    }

    /// Everything that the contract would pay for.
    pub(crate) fn rows(&mut self, at: Moment) -> Vec<Row> {
        self.allot_rest(at);
        self.rows_of(|_| true, at)
    }

    /// What to claim as the user leaves for good: the largest row, which the fee for leaving covers,
    /// and each that pays for its own gas.
    pub(crate) fn last_rows(&mut self, gas_price: Amount, at: Moment) -> Vec<Row> {
        let rows = self.rows(at).into_iter().enumerate();
        let kept = rows.filter(|(place, row)| *place == 0 || row.amount >= gas_price * row.gas);
        kept.map(|(_, row)| row).collect()
    }

    /// The largest first, as far as the balance goes.
    fn rows_of(&self, chosen: impl Fn(&Line) -> bool, at: Moment) -> Vec<Row> {
        let unlocks_at = if self.is_leaving(at) { self.unlocks_at } else { u64::MAX };
        let mut lines: Vec<&Line> = self.claimable_lines(at).collect();
        lines.retain(|line| chosen(line) && line.is_honoured(self.epoch) && !line.due().is_zero());
        lines.sort_by_key(|line| Reverse(line.due()));
        let mut left = self.balance;
        let rows = lines.into_iter().map_while(|line| {
            let amount = line.due().min(left);
            left -= amount;
            (!amount.is_zero()).then(|| Row {
                grant: line.id,
                claim: Claim::new(&line.payment, line.allotted, line.registered),
                amount,
                gas: if line.registered { ROW_GAS } else { FIRST_ROW_GAS },
                deadline: line.closes_at(at).min(unlocks_at),
            })
        });
        rows.collect()
    }

    /// What to claim now of the fees that are at risk. The rest stay in the book, and wait for
    /// cheaper gas, more fees or their deadline.
    pub(crate) fn review(&mut self, gas_price: Amount, at: Moment) -> Vec<Row> {
        self.allot_rest(at);
        self.review = Some(Review { time: at.now, gas_price });
        let all = self.is_all_pressing(at);
        let rows = self.rows_of(|line| all || !line.is_live(at), at);
        let pays = |row: &Row| row.amount >= gas_price * row.gas;
        let (amount, gas) = amount_and_gas(rows.iter().filter(|row| pays(row)));
        if !amount.is_zero() && amount >= gas_price * gas {
            return rows.into_iter().filter(pays).collect();
        }
        let last =
            rows.into_iter().filter(|row| self.gas_loss.is_zero() && at.is_near(row.deadline));
        match last.partition::<Vec<Row>, _>(pays) {
            (paying, dust) if paying.is_empty() => dust.into_iter().take(1).collect(),
            (paying, _) => paying,
        }
    }

    /// Enters what a claim brought in, and what of its gas counts against this customer.
    pub(crate) fn note_claim(&mut self, paid: Amount, gas_cost: Amount) {
        self.gas_loss = self.gas_loss + gas_cost - paid;
    }
}
