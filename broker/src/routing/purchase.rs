//! One request to one seller, and the room that it holds in the budgets.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use infertab_bindings::Chain;
use infertab_protocol::{Amount, ChatId, Route, flow::Flow, relay::Authorization};
use tokio::{sync::watch, time::Instant};

use super::{Listing, Rules};
use crate::{
    Error,
    inference::{Body, Reason, RelayFee, Signing, VoucherLog},
    journal::{Bill, Coverage, DailyLimit, Journal, OverLimit, Promise, Row},
    store::{Entry, StoreError},
};

/// An answer waits only briefly for others to leave room in a budget, as they may be waiting for it.
const WAIT_TO_GROW: Duration = Duration::from_secs(2);

/// What a [`Market`](super::Market) is asked to buy. Its cost stays reserved until it is paid or
/// its last clone is dropped.
#[derive(Clone)]
pub struct Purchase(Arc<Held>);

#[derive(Clone)]
pub(super) struct Order {
    pub(super) listing: Arc<Listing>,
    /// `None` for what is not routed, such as a tool call.
    pub(super) body: Option<Arc<Body>>,
    pub(super) flow: Option<Flow>,
    pub(super) cost: Amount,
    /// What a unit of the listing's currency counts for in budgets.
    pub(super) worth: Amount,
    pub(super) per_request: Amount,
    pub(super) daily: DailyLimit,
    pub(super) has_fallback: bool,
    pub(super) most_bytes: usize,
    pub(super) timeout: Duration,
}

impl Order {
    pub(super) fn new(listing: Arc<Listing>, cost: Amount, worth: Amount, rules: &Rules) -> Self {
        let (per_request, limit) = rules.limits_in(listing.market);
        Self {
            listing,
            body: None,
            flow: None,
            cost,
            worth,
            per_request,
            daily: DailyLimit { limit, ledger_apart: rules.ledger_per_day.is_some() },
            has_fallback: false,
            most_bytes: rules.max_response,
            timeout: rules.timeout.min(rules.output_timeout),
        }
    }

    /// `cost` in budget coins, if one request may cost that.
    pub(super) fn within_limit(&self, cost: Amount) -> Result<Amount, Error> {
        let (cost, limit) = (cost.at(self.worth), self.per_request);
        if cost > limit { Err(Error::RequestTooDear { cost, limit }) } else { Ok(cost) }
    }
}

/// When the seller last showed that it is at work, and when it last gave output.
#[derive(Clone, Copy, Default)]
pub(super) struct Pulse {
    pub(super) heard: Option<Instant>,
    pub(super) output: Option<Instant>,
}

struct Held {
    order: Order,
    journal: Journal,
    row: Row,
    room: Amount,
    sent: watch::Sender<Option<Instant>>,
    pulse: watch::Sender<Pulse>,
    bill: watch::Sender<Option<Bill>>,
    paying: AtomicBool,
    lost: AtomicBool,
    replaced: AtomicBool,
}

/// The end of a purchase's billing.
#[derive(Clone)]
pub struct Billing(watch::Receiver<Option<Bill>>);

impl Billing {
    /// Waits until the purchase has ended. `None` means that nothing was paid. A stream must be
    /// read to its end or dropped first.
    pub async fn bill(mut self) -> Option<Bill> {
        while self.0.changed().await.is_ok() {}
        self.0.borrow().clone()
    }

    /// It does not wait.
    pub(super) fn so_far(&self) -> Option<Bill> {
        self.0.borrow().clone()
    }

    /// What the seller has signed, once the answer has ended, in a market where that varies. It
    /// does not wait.
    pub fn coverage(&self) -> Option<Coverage> {
        Coverage::of(&self.0.borrow().as_ref()?.proof)
    }
}

impl Purchase {
    pub(super) fn new(order: Order, journal: Journal, row: Row, room: Amount) -> Self {
        Self(Arc::new(Held {
            order,
            journal,
            row,
            room,
            sent: watch::Sender::default(),
            pulse: watch::Sender::default(),
            bill: watch::Sender::default(),
            paying: false.into(),
            lost: false.into(),
            replaced: false.into(),
        }))
    }

    /// Whom to buy from, and at which prices.
    pub fn listing(&self) -> &Listing {
        &self.0.order.listing
    }

    /// The OpenAI route.
    pub fn route(&self) -> Route {
        self.parsed().map_or(Route::Chat, |body| body.request.route)
    }

    /// The request's JSON.
    pub fn body(&self) -> &[u8] {
        self.parsed().map_or(&[], |body| &body.bytes)
    }

    pub(super) fn parsed(&self) -> Option<&Body> {
        self.0.order.body.as_deref()
    }

    pub(super) fn flow(&self) -> Option<Flow> {
        self.0.order.flow
    }

    /// The most that may be paid, in the listing's currency. On the ledger, it grows as the answer
    /// flows.
    pub fn cost(&self) -> Amount {
        self.0.order.cost
    }

    /// What the tightest budget has left, in that currency. No top-up should be larger.
    pub fn room(&self) -> Amount {
        self.0.room
    }

    /// Whether another seller gets the request if this one fails before its first byte. The market
    /// then neither tries again nor pays for it later.
    pub fn has_fallback(&self) -> bool {
        self.0.order.has_fallback
    }

    /// The largest response to read.
    pub fn most_bytes(&self) -> usize {
        self.0.order.most_bytes
    }

    /// The longest wait for the answer, or for more of it.
    pub fn timeout(&self) -> Duration {
        self.0.order.timeout
    }

    /// Says that the seller has shown that it is at work, as with a comment in a stream.
    pub fn keep_alive(&self) {
        self.heard(false);
    }

    /// Says whether money has left for good, as in a market that is paid ahead. While it has, the
    /// router neither times the request out nor sends it to another seller.
    pub fn commit(&self, paid: bool) {
        self.0.paying.store(paid, SeqCst);
    }

    /// Records what the seller is about to be given. The time for its answer starts here.
    pub async fn promise(&self, promise: Promise) -> Result<(), Error> {
        self.0.journal.promise(self.0.row, promise).await?;
        self.0.sent.send_replace(Some(Instant::now()));
        Ok(())
    }

    /// Records what a verified answer cost.
    pub async fn pay(&self, bill: Bill) -> Result<(), Error> {
        self.0.paying.store(true, SeqCst);
        self.0.journal.pay(self.0.row, bill.clone()).await?;
        self.paid(bill);
        Ok(())
    }

    /// Says that the seller may be paid for an answer that never arrived, so that the cost stays in
    /// the budgets.
    pub fn lose(&self) {
        self.0.lost.store(true, SeqCst);
    }

    fn paid(&self, bill: Bill) {
        self.0.bill.send_replace(Some(bill));
        self.0.journal.released.notify_waiters();
    }

    /// Waits for the bill, once every clone of the purchase is dropped.
    pub fn billing(&self) -> Billing {
        Billing(self.0.bill.subscribe())
    }

    pub(super) fn output_tokens(&self) -> u64 {
        self.0.bill.borrow().as_ref().map_or(0, |bill| bill.usage.output_tokens)
    }

    /// When the request left. Funding a sub-account comes before, and is not the seller's delay.
    pub(super) async fn sent(&self) -> Instant {
        let sent = self.0.sent.subscribe().wait_for(Option::is_some).await.map(|sent| *sent);
        sent.ok().flatten().unwrap_or_else(Instant::now)
    }

    /// It does not keep the purchase from ending.
    pub(super) fn pulse(&self) -> watch::Receiver<Pulse> {
        self.0.pulse.subscribe()
    }

    pub(super) fn sent_at(&self) -> Option<Instant> {
        *self.0.sent.borrow()
    }

    pub(super) fn is_being_paid(&self) -> bool {
        self.0.paying.load(SeqCst)
    }

    pub(super) fn replace(&self) {
        self.0.replaced.store(true, SeqCst);
    }

    /// Makes a row of the journal hold `cost`, in budget coins.
    async fn hold(&self, row: Row, cost: Amount) -> Result<(), Error> {
        let Held { order, journal, .. } = &*self.0;
        let grown = journal.wait_for_room(WAIT_TO_GROW, || journal.grow(row, cost, order.daily));
        grown.await?.map_err(over_budget)
    }

    /// Releases the reservation now, unless the market still holds the purchase.
    pub(super) async fn end(self) {
        let billing = self.billing();
        if let Some(held) = Arc::into_inner(self.0) {
            drop(held);
            billing.bill().await;
        }
    }
}

fn over_budget(over: OverLimit) -> Error {
    Error::Market { code: "over_budget", message: over.to_string() }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.bill.borrow().is_none() {
            // Whoever waits for the bill then also waits for the release.
            self.journal.give_up(self.row, self.lost.load(SeqCst), self.bill.clone());
        }
    }
}

#[async_trait::async_trait]
impl VoucherLog for Purchase {
    async fn signing(&self, signing: Signing<'_>, entry: &mut dyn Entry) -> Result<(), StoreError> {
        // A voucher in the middle of this request can pay for an earlier one that was lost.
        let is_receipt = matches!(signing.reason, Reason::Receipt { .. });
        let is_request = matches!(signing.reason, Reason::Request(..));
        let (was_paying, purchase) = (is_receipt && self.0.paying.swap(true, SeqCst), self.clone());
        let written = move |bill| match bill {
            Some(bill) => purchase.paid(bill),
            None if is_receipt => purchase.0.paying.store(was_paying, SeqCst),
            None if is_request => drop(purchase.0.sent.send_replace(Some(Instant::now()))),
            None => {}
        };
        self.0.journal.voucher(&signing, Some(self.0.row), entry, written).await
    }

    async fn release(&self, id: ChatId) -> Result<(), StoreError> {
        self.0.journal.release(id).await
    }

    async fn relayed(
        &self,
        chain: &Chain,
        step: &Authorization,
        fee: RelayFee,
    ) -> Result<(), StoreError> {
        self.0.journal.relayed(chain, step, fee).await
    }

    async fn afford(&self, fee: Amount) -> Result<(), Error> {
        let Held { order, journal, row, .. } = &*self.0;
        let fits = || journal.fits(*row, fee.at(order.worth), order.daily);
        journal.wait_for_room(WAIT_TO_GROW, fits).await?.map_err(over_budget)
    }

    async fn reopen(&self, id: ChatId, fee: Amount) -> Result<(), Error> {
        let Held { order, journal, .. } = &*self.0;
        let Some(row) = journal.released_today(id)? else { return Ok(()) };
        self.hold(row, fee.at(order.worth)).await
    }

    async fn grow(&self, cost: Amount) -> Result<(), Error> {
        self.hold(self.0.row, self.0.order.within_limit(cost)?).await
    }

    fn heard(&self, output: bool) {
        let now = Some(Instant::now());
        self.0.pulse.send_modify(|pulse| {
            *pulse = Pulse { heard: now, output: now.filter(|_| output).or(pulse.output) }
        });
    }

    fn cut(&self, why: &Error) {
        tracing::warn!(provider = self.listing().seller, "an answer will end early: {why}");
    }

    fn lost(&self) {
        self.lose();
    }

    fn is_replaced(&self) -> bool {
        self.0.replaced.load(SeqCst)
    }
}
