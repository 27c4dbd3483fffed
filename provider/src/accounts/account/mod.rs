//! One user's account with this provider, and the admission rule. No I/O.
//!
//! A fee starts as `debt`. Once a voucher covers it, it is `allotted` to that voucher's grant, and
//! a claim asks for exactly what is allotted. So the provider never claims more than it billed,
//! however often a claim is repeated and whoever sends it.

mod claiming;
mod line;
#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

pub(crate) use claiming::{BATCH, ROW_GAS, Row, amount_and_gas};
use infertab_bindings::Standing;
use infertab_protocol::{Address, Amount, B256, Grant, Payment};
pub(crate) use line::{Cutoff, Line, Mark, Moment};
use serde::{Deserialize, Serialize};

/// How many unfinished grants a user may have. Each is loaded for each of the user's requests.
pub(crate) const MOST_GRANTS: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Account {
    /// All fees, ever.
    pub(crate) billed: Amount,
    /// Fees that are allotted to no grant.
    pub(crate) debt: Amount,
    /// The most that the requests in flight can cost.
    pub(crate) reserved: Amount,
    /// The same, for each grant that has any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    reserved_by: BTreeMap<B256, Amount>,
    /// When a request last ended, in Unix seconds.
    pub(crate) last_answer: u64,
    pub(crate) balance: Amount,
    pub(crate) pending_refund: Amount,
    /// When the pending refund can be collected.
    #[serde(default)]
    unlocks_at: u64,
    /// The part of the balance that came in too recently to be relied on.
    pub(crate) unconfirmed: Amount,
    pub(crate) acknowledged_signer: Option<Address>,
    pub(crate) epoch: u32,
    /// When the six fields above were read.
    pub(crate) read: Mark,
    /// When the user was last seen to have changed anything.
    pub(crate) changed: Mark,
    /// What this user's claims have cost in gas beyond what they brought in.
    #[serde(default)]
    gas_loss: Amount,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    review: Option<claiming::Review>,
    /// Nothing is sold before this time, because a release may be mined until then.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(crate) closed_until: u64,
    /// The [active](Self::active) grants, and the one in use.
    #[serde(skip)]
    pub(crate) grants: Vec<Line>,
}

fn is_zero(time: &u64) -> bool {
    *time == 0
}

/// By how much a request misses one part of the rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortfall {
    Cap { needed: Amount, owed: Amount },
    Vouchers { needed: Amount, owed: Amount },
    Funds { needed: Amount, owed: Amount },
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
        self.unlocks_at = standing.funds.unlock_at.unwrap_or(0);
        (self.acknowledged_signer, self.epoch, self.read) =
            (standing.acknowledged_signer, standing.epoch, read);
    }

    /// Keeps a voucher if it is its grant's highest. The grant's signature stays the one that was
    /// checked when the grant came in.
    pub(crate) fn take(&mut self, id: B256, payment: &Payment, at: Moment) {
        let raises =
            |line: &&mut Line| payment.total > line.payment.total && line.takes_vouchers(at);
        if let Some(line) = self.line(id).filter(raises) {
            line.payment = Payment { grant: line.payment.grant, ..*payment };
            self.allot_own(id, at);
        }
    }

    /// The most that a grant's requests in flight can cost.
    pub(crate) fn reserved_by(&self, grant: B256) -> Amount {
        self.reserved_by.get(&grant).copied().unwrap_or_default()
    }

    /// Whether other grants' requests are in flight, and `grant` has none and has signed for less
    /// than `cost`.
    pub(crate) fn is_beside_others(&self, grant: B256, cost: Amount) -> bool {
        !self.reserved.is_zero()
            && self.reserved_by(grant).is_zero()
            && self.grants.iter().any(|line| line.id == grant && line.room() < cost)
    }

    /// Reserves `cost` for a request of `grant`, if the admission rule holds.
    pub(crate) fn reserve(
        &mut self,
        grant: B256,
        cost: Amount,
        credit: Amount,
        at: Moment,
    ) -> Result<(), Shortfall> {
        self.extend(None, Amount::ZERO, grant, cost, credit, at)
    }

    /// Adds `cost` to a request's reservation, which `payer` has `held`. All of it then counts
    /// against `grant`, as it does for a broker that renews its grant in the middle of an answer.
    pub(crate) fn extend(
        &mut self,
        payer: Option<B256>,
        held: Amount,
        grant: B256,
        cost: Amount,
        credit: Amount,
        at: Moment,
    ) -> Result<(), Shortfall> {
        let (at_stake, owed) = (self.debt + self.reserved + cost, self.owed(at));
        let left = self.line(grant).map(|line| line.payment.grant.message.cap - line.billed);
        let moved = if payer == Some(grant) { Amount::ZERO } else { held };
        let needed = self.reserved_by(grant) + moved + cost - left.unwrap_or_default();
        if !needed.is_zero() {
            return Err(Shortfall::Cap { needed, owed });
        }
        let needed =
            at_stake + self.unclaimed(at) - (self.balance - self.pending_refund - self.unconfirmed);
        if !needed.is_zero() {
            return Err(Shortfall::Funds { needed, owed });
        }
        let needed = at_stake - (self.advance(at) + credit);
        if !needed.is_zero() {
            return Err(Shortfall::Vouchers { needed, owed });
        }
        self.release(payer, held);
        self.reserved += held + cost;
        *self.reserved_by.entry(grant).or_default() += held + cost;
        Ok(())
    }

    /// Ends a reservation. Where its grant is not known, that grant keeps counting it for as long
    /// as the user has as much in flight.
    pub(crate) fn release(&mut self, grant: Option<B256>, reserved: Amount) {
        self.reserved -= reserved;
        if let Some(share) = grant.and_then(|grant| self.reserved_by.get_mut(&grant)) {
            *share -= reserved;
        }
        self.reserved_by.retain(|_, share| {
            *share = self.reserved.min(*share);
            !share.is_zero()
        });
    }

    /// Replaces a reservation with the fee.
    pub(crate) fn bill(&mut self, grant: B256, reserved: Amount, fee: Amount, at: Moment) {
        self.release(Some(grant), reserved);
        self.billed += fee;
        self.debt += fee;
        if let Some(line) = self.line(grant) {
            line.billed += fee;
        }
        self.allot_own(grant, at);
    }

    /// The debt that has money behind it. A voucher on an emptied sub-account pays for nothing.
    fn backed_debt(&self, at: Moment) -> Amount {
        self.debt.min(self.balance - self.unclaimed(at))
    }

    /// A grant pays its own requests first, so that each device's claims match its receipts.
    fn allot_own(&mut self, grant: B256, at: Moment) {
        let debt = self.backed_debt(at);
        if let Some(line) = self.line(grant).filter(|line| line.claimable(at)) {
            let share = debt.min(line.room()).min(line.billed - line.allotted);
            line.allotted += share;
            self.debt -= share;
        }
    }

    /// Before a claim, covers what debt is left from any voucher, the soonest to end first.
    fn allot_rest(&mut self, at: Moment) {
        let mut debt = self.backed_debt(at);
        self.grants.sort_by_key(|line| line.ends_at);
        for line in self.grants.iter_mut().filter(|line| line.claimable(at)) {
            let share = debt.min(line.room());
            line.allotted += share;
            debt -= share;
            self.debt -= share;
        }
    }

    /// The grants that money depends on: those with fees to claim or to confirm, or with requests
    /// in flight, and the advances that other grants' fees may need. The rest are finished, until
    /// their own device returns.
    pub(crate) fn active(&self, at: Moment) -> BTreeSet<B256> {
        let (busy, mut idle): (Vec<&Line>, Vec<&Line>) =
            self.claimable_lines(at).partition(|line| {
                !line.due().is_zero() || line.settling || self.reserved_by.contains_key(&line.id)
            });
        let cover = |line: &Line| line.room() * line.is_live(at).into();
        let mut uncovered = self.debt + self.reserved - busy.iter().map(|line| cover(line)).sum();
        idle.sort_by_key(|line| Reverse((cover(line), line.room())));
        let needed = idle.into_iter().take_while(|line| {
            let is_needed = !uncovered.min(line.room()).is_zero();
            uncovered -= cover(line);
            is_needed
        });
        busy.into_iter().chain(needed).map(|line| line.id).collect()
    }

    /// How many grants count against [`MOST_GRANTS`]. One that lacks only confirmations does not.
    fn unfinished(&self, at: Moment) -> usize {
        let active = self.active(at);
        let counts = |line: &&Line| !line.settling || !line.due().is_zero();
        self.grants.iter().filter(counts).filter(|line| active.contains(&line.id)).count()
    }

    /// Whether using the grant `id` could take the user past [`MOST_GRANTS`].
    pub(crate) fn is_full_without(&self, id: B256, at: Moment) -> bool {
        self.grants.len() >= MOST_GRANTS
            && self.unfinished(at) >= MOST_GRANTS
            && !self.active(at).contains(&id)
    }

    /// Signed and not yet used. An ended grant's advance backs no new request, because its claim
    /// window could close before that request does.
    fn advance(&self, at: Moment) -> Amount {
        self.grants.iter().filter(|line| line.is_live(at)).map(Line::room).sum()
    }

    /// Fees that no voucher covers.
    pub(crate) fn owed(&self, at: Moment) -> Amount {
        self.debt - self.claimable_lines(at).map(Line::room).sum()
    }

    fn unclaimed(&self, at: Moment) -> Amount {
        self.claimable_lines(at).map(Line::due).sum()
    }

    fn claimable_lines(&self, at: Moment) -> impl Iterator<Item = &Line> {
        self.grants.iter().filter(move |line| line.claimable(at))
    }
}
