//! The arithmetic of what a device signs. No I/O.

use std::collections::BTreeMap;

use infertab_bindings::Outbox;
use infertab_protocol::{
    Address, Amount, B256, ChatId, Grant, Offer, SignedGrant, relay::SignedAuthorization,
};
use serde::{Deserialize, Serialize};

use crate::{
    Budget,
    ticket::{State, Ticket, is_default},
};

pub(crate) const VERSION: u32 = 1;
/// How long a lapsed header can still be verified, in seconds.
const TICKET_RETENTION: u64 = 24 * 3600;
/// How long lost responses count against their budget, in seconds.
const LOSSES_COUNT_FOR: u64 = 300;
const MAX_TICKETS: usize = 2048;
/// Most stores write the whole tab twice for each request, so a busy one must stay small.
const MAX_DONE: usize = 32;

/// One device's running account with one provider. A store treats it as opaque.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tab {
    version: u32,
    pub(crate) grant: Option<DeviceGrant>,
    pub(crate) signer: Option<Address>,
    /// The offers in use. Their prices are the highest that the user has accepted.
    pub(crate) services: BTreeMap<String, Known>,
    /// What earlier grants signed for and relayers were paid, which still counts against the budget.
    pub(crate) retired: Amount,
    /// The highest total signed on this grant. It never falls.
    pub(crate) total: Amount,
    /// The fees accepted on this grant.
    pub(crate) accepted: Amount,
    /// How high `accepted` can go before the sub-account runs dry.
    pub(crate) ceiling: Amount,
    /// Paid by manual settlement and not yet matched with a receipt.
    unmatched: Amount,
    /// Paid by a manual settlement that the provider has not confirmed.
    pub(crate) undelivered: Amount,
    /// Paid for lost responses since the last good answer.
    pub(crate) written_off: Amount,
    /// When the last of those was paid.
    #[serde(default, skip_serializing_if = "is_default")]
    written_off_at: u64,
    /// The most that the provider can have billed for requests that have no good receipt.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) unexplained: Amount,
    pub(crate) tickets: BTreeMap<ChatId, Ticket>,
    /// The grant before this one, until its fees have left the sub-account or no longer can.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) former: Option<FormerGrant>,
    /// When a relay fee was last paid on the provider's word alone, and all that was bought by then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) urged: Option<(u64, Amount)>,
    /// Only in the entry of the wallet itself, which has nothing else.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) outbox: Outbox,
    /// Only in a proposal: what was signed for a relayer, until the chain shows its end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) relayed: Vec<Relayed>,
    /// All fees for relaying. A proposal has the sum, and the tab what `retired` includes of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) relay_fees: Amount,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct FormerGrant {
    pub(crate) grant: Grant,
    pub(crate) accepted: Amount,
}

/// `salt` is that of the device key in its grant, if it has one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Relayed {
    pub(crate) signed: SignedAuthorization,
    pub(crate) salt: B256,
}

/// The device key is derived from the broker's secret and `salt`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct DeviceGrant {
    pub(crate) signed: SignedGrant,
    pub(crate) salt: B256,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Known {
    pub(crate) offer: Offer,
    pub(crate) read_at: u64,
}

/// What the requests in flight need above the accepted fees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Needs {
    /// To be signed ahead, so that the provider admits them.
    pub(crate) advance: Amount,
    /// To be left in the grant and the sub-account, so that they can be paid.
    pub(crate) exposure: Amount,
}

impl Default for Tab {
    fn default() -> Self {
        Self {
            version: VERSION,
            grant: None,
            signer: None,
            services: BTreeMap::new(),
            retired: Amount::ZERO,
            total: Amount::ZERO,
            accepted: Amount::ZERO,
            ceiling: Amount::ZERO,
            unmatched: Amount::ZERO,
            undelivered: Amount::ZERO,
            written_off: Amount::ZERO,
            written_off_at: 0,
            unexplained: Amount::ZERO,
            tickets: BTreeMap::new(),
            former: None,
            urged: None,
            outbox: Outbox::default(),
            relayed: Vec::new(),
            relay_fees: Amount::ZERO,
        }
    }
}

impl Tab {
    pub(crate) fn mark_stale(&mut self) {
        self.services.values_mut().for_each(|known| known.read_at = 0);
    }

    /// What the open tickets need, with `next` as one more.
    pub(crate) fn needs(&self, now: u64, next: Option<&Ticket>) -> Needs {
        self.needs_without(None, now, next)
    }

    fn needs_without(&self, ended: Option<ChatId>, now: u64, next: Option<&Ticket>) -> Needs {
        let open =
            self.tickets.iter().filter(|(id, ticket)| Some(**id) != ended && ticket.in_flight(now));
        let mut input_fees = Amount::ZERO;
        let (mut tracked_rest, mut tracked_credit) = (Amount::ZERO, Amount::MAX);
        let (mut largest_rest, mut largest_uncovered) = (Amount::ZERO, Amount::ZERO);
        for ticket in open.map(|(_, ticket)| ticket).chain(next) {
            let rest = ticket.cost - ticket.input_fee;
            input_fees += ticket.input_fee;
            if ticket.tracked {
                tracked_rest += rest;
                tracked_credit = tracked_credit.min(ticket.credit);
            } else {
                largest_rest = largest_rest.max(rest);
                largest_uncovered = largest_uncovered.max(rest - ticket.credit);
            }
        }
        Needs {
            advance: input_fees + (tracked_rest - tracked_credit) + largest_uncovered,
            exposure: input_fees + tracked_rest + largest_rest,
        }
    }

    /// The total that covers the accepted fees and the advance, within the grant's cap.
    pub(crate) fn raised(&self, now: u64, next: Option<&Ticket>) -> Amount {
        self.covering(self.needs(now, next).advance)
    }

    /// The total once `due` is accepted for a ticket.
    pub(crate) fn total_with(&self, id: ChatId, due: Amount, now: u64) -> Amount {
        self.covering(due + self.needs_without(Some(id), now, None).advance)
    }

    fn covering(&self, more: Amount) -> Amount {
        let cap = self.grant.map_or(Amount::ZERO, |grant| grant.signed.message.cap);
        self.total.max(cap.min(self.accepted + more))
    }

    pub(crate) fn record(&mut self, id: ChatId, ticket: Ticket, now: u64) {
        self.tickets.retain(|_, ticket| {
            ticket.is_unresolved() || now <= ticket.lapses_at + TICKET_RETENTION
        });
        let done = || self.tickets.iter().filter(|(_, ticket)| ticket.is_done());
        if done().count() >= MAX_DONE {
            let oldest = done().min_by_key(|(_, ticket)| ticket.lapses_at).map(|(id, _)| *id);
            oldest.and_then(|id| self.tickets.remove(&id));
        }
        if self.tickets.len() >= MAX_TICKETS {
            let worth = |ticket: &Ticket| {
                let state = (ticket.state != State::Paid, ticket.is_unresolved());
                (state, ticket.in_flight(now), ticket.lapses_at)
            };
            let least =
                self.tickets.iter().min_by_key(|(_, ticket)| worth(ticket)).map(|(id, _)| *id);
            least.and_then(|id| self.tickets.remove(&id));
        }
        self.tickets.insert(id, ticket);
        self.undelivered = Amount::ZERO;
    }

    /// How much of a receipt's `fee` is not paid yet.
    pub(crate) fn due(&self, id: ChatId, fee: Amount) -> Amount {
        match self.tickets.get(&id) {
            None | Some(Ticket { state: State::Paid, .. }) => Amount::ZERO,
            Some(Ticket { settled: true, .. }) => fee - self.unmatched,
            Some(_) => fee,
        }
    }

    /// Accepts a verified receipt. Accepting it again changes nothing.
    pub(crate) fn accept(&mut self, id: ChatId, fee: Amount, now: u64) {
        let due = self.due(id, fee);
        let Some(ticket) = self.tickets.get_mut(&id).filter(|ticket| ticket.state != State::Paid)
        else {
            return;
        };
        ticket.state = State::Paid;
        self.unmatched -= fee - due;
        self.total = self.total_with(id, due, now);
        self.accepted += due;
    }

    /// Ends a ticket without payment. A paid one stays paid.
    pub(crate) fn close(&mut self, id: ChatId, state: State) {
        if let Some(ticket) = self.tickets.get_mut(&id).filter(|ticket| ticket.state != State::Paid)
        {
            ticket.state = state;
        }
    }

    /// Marks a request as broken off, or as dropped after at most `seen` tokens.
    pub(crate) fn lose(&mut self, id: ChatId, seen: Option<u64>) {
        if let Some(ticket) = self.tickets.get_mut(&id).filter(|ticket| ticket.state == State::Open)
        {
            (ticket.state, ticket.seen, ticket.ask_at) = (State::Lost, seen, 0);
        }
    }

    fn recently_lost(&self, now: u64) -> Amount {
        self.written_off * (now < self.written_off_at + LOSSES_COUNT_FOR).into()
    }

    /// Whether the budget for lost responses has room.
    pub(crate) fn pays_for_lost(&self, budget: Budget, now: u64) -> bool {
        self.recently_lost(now) < budget.lost_responses
    }

    /// Whether it would also have room if all that is lost, and not known to be free, were billed.
    pub(crate) fn covers_another_loss(&self, budget: Budget, now: u64) -> bool {
        let lost = self.tickets.values().filter(|ticket| ticket.is_lost() && ticket.seen.is_none());
        self.recently_lost(now) + lost.map(|ticket| ticket.cost).sum() < budget.lost_responses
    }

    /// The seconds until that budget has room again, if it has none for now.
    pub(crate) fn pause(&self, budget: Budget, now: u64) -> Option<u64> {
        let waits = !self.pays_for_lost(budget, now) && !budget.lost_responses.is_zero();
        waits.then(|| self.written_off_at + LOSSES_COUNT_FOR - now)
    }

    /// Counts a payment for something that never arrived.
    pub(crate) fn note_lost(&mut self, paid: Amount, now: u64) {
        (self.written_off, self.written_off_at) = (self.recently_lost(now) + paid, now);
    }

    /// How much a settlement of `fee` adds to the total. Repeating an undelivered one adds nothing.
    pub(crate) fn settlement(&self, fee: Amount) -> Amount {
        fee - self.undelivered
    }

    /// Pays `fee` without a receipt. The provider states a debt net of all that is signed, so the
    /// advance counts as spent too, and the next request brings a new one.
    pub(crate) fn settle(&mut self, fee: Amount) {
        let added = self.settlement(fee);
        self.total += added;
        self.undelivered += added;
        self.unmatched += self.total - self.accepted;
        self.accepted = self.total;
        (self.written_off, self.unexplained) = Default::default();
        self.tickets.values_mut().for_each(|ticket| ticket.settled = true);
    }

    /// Ends the current grant. Open tickets are then paid on the next one.
    pub(crate) fn retire(&mut self) {
        self.retired += self.total;
        self.ceiling -= self.accepted;
        if let Some(grant) = self.grant.filter(|_| !self.accepted.is_zero()) {
            self.former =
                Some(FormerGrant { grant: grant.signed.message, accepted: self.accepted });
        }
        (self.grant, self.total, self.accepted, self.undelivered) = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn units(units: u128) -> Amount {
        Amount::from_units(units)
    }

    fn id(n: u8) -> ChatId {
        ChatId::new(B256::ZERO, B256::with_last_byte(n))
    }

    fn tab() -> Tab {
        let nobody = Address::ZERO;
        let message = Grant {
            user: nobody,
            provider: nobody,
            device: nobody,
            cap: Amount::MAX,
            expiry: 0,
            epoch: 0,
        };
        let signed = SignedGrant { message, signature: None };
        Tab { grant: Some(DeviceGrant { signed, salt: B256::ZERO }), ..Tab::default() }
    }

    fn issue(tab: &mut Tab, n: u8, cost: u128, credit: u128, tracked: bool) {
        let ticket = Ticket {
            cost: units(cost),
            input_fee: units(1),
            credit: units(credit),
            tracked,
            ..Ticket::default()
        };
        tab.total = tab.raised(0, Some(&ticket));
        tab.record(id(n), ticket, 0);
    }

    #[test]
    fn an_unused_advance_pays_for_later_requests() {
        let mut tab = tab();
        issue(&mut tab, 1, 100, 0, true);
        tab.accept(id(1), units(30), 0);
        issue(&mut tab, 2, 50, 0, true);
        tab.accept(id(2), units(40), 0);
        tab.accept(id(2), units(40), 0);
        assert_eq!((tab.total, tab.accepted), (units(100), units(70)));
    }

    #[test]
    fn skipped_responses_add_only_their_input_fee() {
        let mut tab = tab();
        (0..10).for_each(|n| issue(&mut tab, n, 100, 200, false));
        assert_eq!(tab.total, units(10));
    }

    #[test]
    fn a_settled_request_is_not_paid_again_when_it_is_verified() {
        let mut tab = tab();
        issue(&mut tab, 1, 100, 200, false);
        tab.settle(units(29));
        tab.settle(units(29));
        tab.accept(id(1), units(30), 0);
        assert_eq!(tab.total, units(30));
        issue(&mut tab, 2, 100, 200, false);
        tab.accept(id(2), units(30), 0);
        assert_eq!(tab.total, units(60));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_total_admits_all_in_flight_and_leads_by_at_most_the_peak(
            credit in 0..300u128,
            steps in prop::collection::vec((any::<bool>(), 1..100u128), 1..60),
        ) {
            let (mut tab, mut open, mut billed, mut peak) = (tab(), Vec::<(u8, u128)>::new(), 0, 0);
            for (n, (start, size)) in (0..).zip(steps) {
                let before = tab.total;
                if start || open.is_empty() {
                    issue(&mut tab, n, size, credit, true);
                    open.push((n, size));
                } else {
                    let (n, cost) = open.swap_remove(size as usize % open.len());
                    billed += size.min(cost);
                    tab.accept(id(n), units(size.min(cost)), 0);
                }
                let reserved: u128 = open.iter().map(|(_, cost)| cost).sum();
                peak = peak.max(reserved);
                prop_assert!(tab.total >= before.max(units(billed)));
                prop_assert!(billed + reserved <= tab.total.units() + credit);
                prop_assert!(tab.total.units() <= billed + peak);
            }
        }
    }
}
