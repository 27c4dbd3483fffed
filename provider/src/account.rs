//! One user's account with this provider, and the admission rule. No I/O.
//!
//! A fee starts as `debt`. Once a voucher covers it, it is `allotted` to that voucher's grant, and
//! a claim asks for exactly what is allotted. So the provider never claims more than it billed,
//! however often a claim is repeated and whoever sends it.

use infertab_bindings::{GrantState, Standing};
use infertab_protocol::{Address, Amount, B256, Grant, Payment};
use serde::{Deserialize, Serialize};

/// The time, and how long a grant stays claimable after its end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub(crate) now: u64,
    pub(crate) lock_time: u64,
}

/// When the chain was read. Each reorganisation starts a new era, which voids all earlier readings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) era: u64,
    pub(crate) block: u64,
    /// The block's time.
    #[serde(default)]
    pub(crate) time: u64,
}

/// Which readings can be relied on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cutoff {
    pub(crate) era: u64,
    /// None before this block.
    pub(crate) block: u64,
    /// None before this time, unless there has been no block since.
    pub(crate) time: u64,
    /// The latest block.
    pub(crate) head: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Account {
    /// All fees, ever.
    pub(crate) billed: Amount,
    /// Fees that are allotted to no grant.
    pub(crate) debt: Amount,
    /// The most that the requests in flight can cost.
    pub(crate) reserved: Amount,
    /// When a request last ended, in Unix seconds.
    pub(crate) last_answer: u64,
    pub(crate) balance: Amount,
    pub(crate) pending_refund: Amount,
    /// The part of the balance that came in too recently to be relied on.
    pub(crate) unconfirmed: Amount,
    pub(crate) acknowledged_signer: Option<Address>,
    pub(crate) epoch: u32,
    /// When the five fields above were read.
    pub(crate) read: Mark,
    /// When the user was last seen to have changed anything.
    pub(crate) changed: Mark,
    /// The grants that can still be claimed on, and the one in use.
    #[serde(skip)]
    pub(crate) grants: Vec<Line>,
}

/// One grant in the book.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Line {
    pub(crate) id: B256,
    /// The voucher with the highest total.
    pub(crate) payment: Payment,
    /// The fees of this grant's own requests.
    billed: Amount,
    pub(crate) allotted: Amount,
    /// Allotted, and given up as not worth its gas.
    waived: Amount,
    pub(crate) claimed: Amount,
    /// Whether the last claim still lacks confirmations.
    settling: bool,
    pub(crate) registered: bool,
    pub(crate) ends_at: u64,
    /// When the four fields above were read.
    read: Mark,
    /// The block by which the last claim was seen.
    pub(crate) claim_block: u64,
}

/// By how much a request misses one side of the rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortfall {
    Vouchers { needed: Amount, owed: Amount },
    Funds { needed: Amount, owed: Amount },
}

impl Cutoff {
    /// Any reading since the last reorganisation.
    pub(crate) fn era(era: u64) -> Self {
        Self { era, ..Self::default() }
    }

    pub(crate) fn admits(&self, read: Mark) -> bool {
        (read.era, read.block) >= (self.era, self.block)
            && (read.time >= self.time || (read.era, read.block) >= (self.era, self.head))
    }
}

impl Line {
    pub(crate) fn new(payment: Payment) -> Self {
        let (grant, none) = (payment.grant.message, Amount::ZERO);
        Self {
            id: grant.id(),
            payment,
            billed: none,
            allotted: none,
            waived: none,
            claimed: none,
            settling: false,
            registered: false,
            ends_at: grant.expiry,
            read: Mark::default(),
            claim_block: 0,
        }
    }

    pub(crate) fn claimable(&self, at: Moment) -> bool {
        at.now < self.ends_at.saturating_add(at.lock_time)
    }

    /// Whether the grant can still bring in money without a new voucher.
    pub(crate) fn is_active(&self, at: Moment) -> bool {
        self.claimable(at) && (self.payment.total > self.claimed + self.waived || self.settling)
    }

    fn room(&self) -> Amount {
        self.payment.total - self.allotted
    }

    /// What a claim should bring the grant's counter to.
    pub(crate) fn target(&self) -> Amount {
        self.allotted - self.waived
    }

    pub(crate) fn due(&self) -> Amount {
        self.target() - self.claimed
    }

    pub(crate) fn observe(&mut self, state: GrantState, confirmed: GrantState, read: Mark) {
        if read < self.read {
            return;
        }
        if state.claimed > self.claimed {
            self.claim_block = read.block;
        }
        // The chain is ahead only when the book was lost or restored from a backup.
        let unknown = state.claimed - self.target();
        self.billed += unknown;
        self.allotted += unknown;
        (self.claimed, self.registered, self.read) = (state.claimed, state.registered, read);
        self.settling = confirmed.claimed < state.claimed;
        self.ends_at = state.ends_at(&self.payment.grant.message);
    }
}

impl Account {
    pub(crate) fn line(&mut self, id: B256) -> Option<&mut Line> {
        self.grants.iter_mut().find(|line| line.id == id)
    }

    pub(crate) fn grants(&self) -> Vec<Grant> {
        self.grants.iter().map(|line| line.payment.grant.message).collect()
    }

    /// The grant, if what the book has read of it still holds.
    pub(crate) fn current(&self, id: B256, cutoff: Cutoff) -> Option<&Line> {
        self.grants.iter().find(|line| line.id == id).filter(|line| {
            let grant = line.payment.grant.message;
            // The end of an epoch is entered only for active grants.
            let end_unread = grant.epoch < self.epoch
                && line.read < self.changed
                && line.ends_at == grant.expiry;
            cutoff.admits(line.read) && !end_unread
        })
    }

    /// What takes money away counts at once. What adds money counts when it is `confirmed`.
    pub(crate) fn observe(&mut self, standing: &Standing, confirmed: &Standing, read: Mark) {
        if read < self.read {
            return;
        }
        let claimed =
            |standing: &Standing| standing.grants.iter().map(|grant| grant.claimed).sum::<Amount>();
        let reliable = confirmed.funds.spendable() - (claimed(standing) - claimed(confirmed));
        self.unconfirmed = standing.funds.spendable() - reliable;
        (self.balance, self.pending_refund) =
            (standing.funds.balance, standing.funds.pending_refund);
        (self.acknowledged_signer, self.epoch, self.read) =
            (standing.acknowledged_signer, standing.epoch, read);
    }

    /// Keeps a voucher if it is its grant's highest. The grant's signature stays the one that was
    /// checked when the grant came in.
    pub(crate) fn take(&mut self, id: B256, payment: &Payment, at: Moment) {
        if let Some(line) = self.line(id).filter(|line| payment.total > line.payment.total) {
            line.payment = Payment { grant: line.payment.grant, ..*payment };
            self.allot_own(id, at);
        }
    }

    /// Reserves `cost` if both sides of the admission rule hold.
    pub(crate) fn reserve(
        &mut self,
        cost: Amount,
        credit: Amount,
        at: Moment,
    ) -> Result<(), Shortfall> {
        let (at_stake, owed) = (self.debt + self.reserved + cost, self.owed(at));
        let needed =
            at_stake + self.unclaimed(at) - (self.balance - self.pending_refund - self.unconfirmed);
        if !needed.is_zero() {
            return Err(Shortfall::Funds { needed, owed });
        }
        let needed = at_stake - (self.advance(at) + credit);
        if !needed.is_zero() {
            return Err(Shortfall::Vouchers { needed, owed });
        }
        self.reserved += cost;
        Ok(())
    }

    /// Replaces a reservation with the fee.
    pub(crate) fn bill(&mut self, grant: B256, reserved: Amount, fee: Amount, at: Moment) {
        self.reserved -= reserved;
        self.billed += fee;
        self.debt += fee;
        if let Some(line) = self.line(grant) {
            line.billed += fee;
        }
        self.allot_own(grant, at);
    }

    /// A grant pays its own requests first, so that each device's claims match its receipts.
    fn allot_own(&mut self, grant: B256, at: Moment) {
        let debt = self.debt;
        if let Some(line) = self.line(grant).filter(|line| line.claimable(at)) {
            let share = debt.min(line.room()).min(line.billed - line.allotted);
            line.allotted += share;
            self.debt -= share;
        }
    }

    /// Before a claim, covers what debt is left from any voucher, the soonest to end first.
    pub(crate) fn allot_rest(&mut self, at: Moment) {
        self.grants.sort_by_key(|line| line.ends_at);
        for line in self.grants.iter_mut().filter(|line| line.claimable(at)) {
            let share = self.debt.min(line.room());
            line.allotted += share;
            self.debt -= share;
        }
    }

    /// Gives up all but `keep` of the fees that are below `gas_cost`. Otherwise a user could spread
    /// dust over many grants and, by ending them, make the provider burn gas on each.
    pub(crate) fn waive_dust(&mut self, gas_cost: Amount, keep: usize, at: Moment) {
        let is_dust =
            |line: &&mut Line| line.claimable(at) && !line.due().is_zero() && line.due() < gas_cost;
        let mut dust: Vec<&mut Line> = self.grants.iter_mut().filter(is_dust).collect();
        dust.sort_by_key(|line| std::cmp::Reverse(line.due()));
        for line in dust.into_iter().skip(keep) {
            line.waived += line.due();
        }
    }

    /// Signed and not yet used. An ended grant's advance backs no new request, because its claim
    /// window could close before that request does.
    fn advance(&self, at: Moment) -> Amount {
        self.grants.iter().filter(|line| at.now < line.ends_at).map(Line::room).sum()
    }

    /// Fees that no voucher covers.
    pub(crate) fn owed(&self, at: Moment) -> Amount {
        self.debt - self.claimable_lines(at).map(Line::room).sum()
    }

    fn unclaimed(&self, at: Moment) -> Amount {
        self.claimable_lines(at).map(Line::due).sum()
    }

    /// What a claim would bring in now.
    pub(crate) fn collectable(&self, at: Moment) -> Amount {
        self.balance.min(self.unclaimed(at) + self.debt - self.owed(at))
    }

    /// When a claim can wait no longer, if there is anything to claim.
    pub(crate) fn claim_by(&self, at: Moment) -> Option<u64> {
        let collectable = self.collectable(at);
        if collectable.is_zero() {
            None
        } else if collectable > self.balance - self.pending_refund {
            Some(0)
        } else {
            let at_risk =
                |line: &&Line| !line.due().is_zero() || !self.debt.min(line.room()).is_zero();
            self.claimable_lines(at).filter(at_risk).map(|line| line.ends_at).min()
        }
    }

    pub(crate) fn claimable_lines(&self, at: Moment) -> impl Iterator<Item = &Line> {
        self.grants.iter().filter(move |line| line.claimable(at))
    }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::{Signature, SignedGrant};
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const AT: Moment = Moment { now: 0, lock_time: 10 };

    fn units(units: u128) -> Amount {
        Amount::from_units(units)
    }

    fn payment(device: u8, total: u128) -> Payment {
        let (nobody, device) = (Address::ZERO, Address::with_last_byte(device));
        let message = Grant {
            user: nobody,
            provider: nobody,
            device,
            cap: Amount::MAX,
            expiry: 100,
            epoch: 0,
        };
        let grant = SignedGrant { message, signature: None };
        Payment {
            grant,
            total: units(total),
            terms: B256::ZERO,
            signature: Signature([0; 65].into()),
        }
    }

    fn account(balance: u128, totals: &[u128]) -> Account {
        let grants =
            (0..).zip(totals).map(|(device, total)| Line::new(payment(device, *total))).collect();
        Account { balance: units(balance), grants, ..Account::default() }
    }

    fn see_claimed(line: &mut Line, claimed: Amount) {
        let state = GrantState { claimed, ..GrantState::default() };
        line.observe(state, state, Mark::default());
    }

    #[test]
    fn only_the_largest_dust_is_kept() {
        let mut account = account(1000, &[1, 2, 3, 50]);
        account.debt = units(56);
        account.allot_rest(AT);
        account.waive_dust(units(10), 1, AT);
        assert_eq!(account.collectable(AT), units(53));
        assert_eq!(account.grants.iter().filter(|line| line.is_active(AT)).count(), 2);
    }

    #[test]
    fn a_new_grant_does_not_shed_a_debt() {
        let mut account = account(1000, &[0, 0]);
        account.bill(account.grants[0].id, Amount::ZERO, units(30), AT);
        let refusal = account.reserve(units(25), units(50), AT);
        assert_eq!(refusal, Err(Shortfall::Vouchers { needed: units(5), owed: units(30) }));
    }

    #[test]
    fn an_ended_grant_backs_no_new_request_and_is_claimed_at_once() {
        let mut account = account(1000, &[100]);
        account.bill(account.grants[0].id, Amount::ZERO, units(30), AT);
        assert_eq!(account.claim_by(AT), Some(100));
        assert!(account.reserve(units(1), Amount::ZERO, Moment { now: 100, ..AT }).is_err());
        assert_eq!(account.claim_by(Moment { now: 110, ..AT }), None);
    }

    #[test]
    fn only_a_refund_that_reaches_into_the_fees_is_urgent() {
        let mut account = account(100, &[50]);
        account.bill(account.grants[0].id, Amount::ZERO, units(30), AT);
        account.pending_refund = units(70);
        assert_eq!(account.claim_by(AT), Some(100));
        account.pending_refund = units(71);
        assert_eq!(account.claim_by(AT), Some(0));
    }

    #[test]
    fn a_total_claimed_under_a_lost_book_is_no_advance() {
        let mut account = account(1000, &[100]);
        see_claimed(&mut account.grants[0], units(90));
        assert!(account.reserve(units(11), Amount::ZERO, AT).is_err());
        assert!(account.reserve(units(10), Amount::ZERO, AT).is_ok());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// The bookkeeping above against the two inequalities, written out plainly.
        #[test]
        fn admission_is_the_two_inequalities(
            credit in 0..100u128,
            funded in 0..1500u128,
            steps in prop::collection::vec((0..4u8, 0..3usize, 0..120u128), 1..80),
        ) {
            let mut account = account(funded, &[0, 0, 0]);
            let (mut signed, mut billed, mut flying) = ([0; 3], 0, Vec::new());
            for (step, device, size) in steps {
                let id = payment(device as u8, 0).grant.message.id();
                match step {
                    0 => {
                        let total = (signed[device] + size).saturating_sub(20);
                        signed[device] = signed[device].max(total);
                        account.take(id, &payment(device as u8, total), AT);
                    }
                    1 => {
                        let at_stake = billed + flying.iter().map(|(_, cost)| cost).sum::<u128>() + size;
                        let fits = at_stake <= signed.iter().sum::<u128>() + credit && at_stake <= funded;
                        prop_assert_eq!(account.reserve(units(size), units(credit), AT).is_ok(), fits);
                        flying.extend(fits.then_some((id, size)));
                    }
                    2 => if let Some((id, cost)) = flying.pop() {
                        billed += size.min(cost);
                        account.bill(id, units(cost), units(size.min(cost)), AT);
                    },
                    _ => {
                        account.allot_rest(AT);
                        for line in &mut account.grants {
                            prop_assert!(line.allotted <= line.payment.total);
                            account.balance -= line.allotted - line.claimed;
                            see_claimed(line, line.allotted);
                        }
                        prop_assert_eq!(funded - account.balance.units(), billed.min(signed.iter().sum()));
                    }
                }
            }
        }
    }
}
