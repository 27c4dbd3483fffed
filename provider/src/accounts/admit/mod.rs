//! Decides whether a billing header pays for a request, and keeps its reservation until it ends.

mod attended;
mod checks;
mod extend;
mod lag;
mod lane;
mod loading;
mod refusals;

use std::time::Duration;

use infertab_protocol::{
    Address, Amount, B256, BillingHeader, ChatId, Fault, Offer, Payment, SignedReceipt,
};
pub(crate) use lane::Place;
pub(crate) use refusals::{context_changed, stopping, too_many};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use self::{attended::Attended, lag::LagWait, lane::Lanes, loading::Newcomers};
use crate::{
    Accounts, Config, Error,
    accounts::{
        account::{Cutoff, Moment, Shortfall},
        book::{Allowed, Flowing, Request, Scope},
    },
    chain::watch::Watch,
    config::seconds,
};

/// For how many seconds after an answer its payment is taken to be on its way.
const PAYMENT_GRACE: u64 = 2;
/// The longest that a request waits for room.
const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// Room made by another replica or by a confirmation comes with no signal.
const RECHECK: Duration = Duration::from_millis(100);
const FINISH_ATTEMPTS: u32 = 5;

pub(crate) struct Admission {
    pub(crate) accounts: Accounts,
    pub(crate) watch: Watch,
    signer: Address,
    stale_after: Duration,
    newcomers: Newcomers,
    lanes: Lanes,
    attended: Attended,
}

/// A request whose header is genuine. While it lives, its reservation is not taken for abandoned.
pub(crate) struct SignedRequest {
    pub(crate) id: ChatId,
    pub(crate) voucher: B256,
    pub(crate) place: Place,
    /// What its customer has allowed beyond the first window, as far as is known here.
    pub(crate) allowed: watch::Sender<Allowed>,
    header: BillingHeader,
    attended: Attended,
}

enum Attempt {
    Admitted,
    Refused(Fault),
    /// The book's reading of the grant is out of date.
    Unread,
    Unacknowledged,
    /// The funds are there, and lack only confirmations.
    Unconfirmed,
    /// It would fit if the user's other requests were over and paid.
    Crowded(Shortfall),
    /// With its grant's highest voucher.
    Short(Shortfall, Box<Payment>),
}

impl SignedRequest {
    pub(crate) fn user(&self) -> Address {
        self.header.payment.grant.message.user
    }

    fn scope(&self) -> Scope {
        let grant = self.header.payment.grant.message;
        Scope { request: Some(self.id), ..Scope::grant(grant.user, grant.id()) }
    }
}

impl Drop for SignedRequest {
    fn drop(&mut self) {
        self.attended.leave(self.id);
    }
}

impl Admission {
    pub(crate) fn new(accounts: Accounts, watch: Watch, signer: Address, config: &Config) -> Self {
        let (newcomers, lanes) = (Newcomers::new(&config.limits), Lanes::new(config.limits));
        Self {
            accounts,
            watch,
            signer,
            stale_after: seconds(config.chain.stale_seconds),
            newcomers,
            lanes,
            attended: Attended::default(),
        }
    }

    /// Checks a header before its body is read, so that a stranger cannot make the gateway hold one.
    pub(crate) async fn authenticate(
        &self,
        header: BillingHeader,
        offer: &Offer,
    ) -> Result<SignedRequest, Fault> {
        let voucher =
            checks::voucher(&header.payment, self.accounts.provider, self.accounts.chain.domain())?;
        checks::terms(&header, offer, self.accounts.clock.now())?;
        self.recognise(&header.payment).await?;
        let (id, place) = (header.chat_id(), self.lanes.enter(header.payment.grant.message.user)?);
        let allowed = self.attended.enter(id);
        Ok(SignedRequest { id, voucher, place, allowed, header, attended: self.attended.clone() })
    }

    /// Records the voucher, marks the header used and reserves `cost`, all on disk. A request
    /// with a `window` of output can be extended beyond that.
    ///
    /// A request that fits once the user's other requests are over waits for them, so that a
    /// burst beyond the credit slows down and does not fail.
    pub(crate) async fn admit(
        &self,
        signed: &SignedRequest,
        offer: &Offer,
        body: B256,
        cost: Amount,
        window: Option<u64>,
    ) -> Result<(), Fault> {
        let flowing = window.map(|output| Flowing {
            price: offer.prices.output,
            credit: offer.credit,
            allowed: Allowed { output, cut: None },
            payer: Some(signed.header.payment.grant.message.id()),
        });
        let signed_body = signed.header.terms.body;
        refusals::require(
            signed_body.is_zero() || signed_body == body,
            "it is for another request body",
        )?;
        let (lane, give_up) = (&signed.place.lane, Instant::now() + LONGEST_WAIT);
        let (mut moved, mut turn, mut lag) = (lane.moved.subscribe(), None, LagWait::default());
        loop {
            self.watch.wake().await;
            moved.mark_unchanged();
            if self.chain_is_stale() {
                return Err(refusals::stale_chain());
            }
            let credit = offer.credit * self.gives_credit().into();
            let unpaid = |shortfall| {
                refusals::unpaid(shortfall, offer, self.accounts.provider, cost, credit)
            };
            match self.attempt(signed, cost, credit, flowing).await? {
                Attempt::Admitted => return Ok(()),
                Attempt::Refused(fault) => return Err(fault),
                Attempt::Unread => self.renew(&signed.header.payment).await?,
                // A top-up or an acknowledgement may be newer than the last poll.
                Attempt::Unacknowledged | Attempt::Short(Shortfall::Funds { .. }, _)
                    if !lag.is_over() =>
                {
                    self.look_again(signed.user(), &mut lag).await?
                }
                Attempt::Crowded(Shortfall::Funds { .. }) if !lag.has_begun() => {
                    self.look_again(signed.user(), &mut lag).await?
                }
                Attempt::Unacknowledged => {
                    return Err(refusals::unacknowledged(self.signer, self.accounts.provider));
                }
                Attempt::Short(shortfall, highest) => {
                    return Err(refusals::behind(
                        unpaid(shortfall),
                        &signed.header.payment,
                        *highest,
                    ));
                }
                Attempt::Crowded(shortfall) if Instant::now() > give_up => {
                    return Err(unpaid(shortfall));
                }
                Attempt::Unconfirmed if Instant::now() > give_up => {
                    return Err(refusals::unconfirmed());
                }
                Attempt::Crowded(_) | Attempt::Unconfirmed if turn.is_none() => {
                    // This request's voucher may be what the first in line is waiting for.
                    lane.moved.send_replace(());
                    turn = Some(lane.turn.lock().await);
                }
                Attempt::Crowded(_) => drop(timeout(RECHECK, moved.changed()).await),
                Attempt::Unconfirmed => {
                    timeout(RECHECK, moved.changed()).await.ok();
                    self.reread_funds(signed.user()).await?
                }
            }
        }
    }

    /// Whether a refund requested since the chain was last seen could soon unlock unclaimed.
    pub(crate) fn chain_is_stale(&self) -> bool {
        self.watch.age() > Duration::from_secs(self.accounts.chain.lock_time()) / 2
    }

    /// Credit is given only while the chain is in sight.
    fn gives_credit(&self) -> bool {
        self.watch.age() <= self.stale_after
    }

    async fn attempt(
        &self,
        signed: &SignedRequest,
        cost: Amount,
        credit: Amount,
        flowing: Option<Flowing>,
    ) -> Result<Attempt, Error> {
        let (at, cutoff, signer, gateway) =
            (self.moment(), self.cutoff(), self.signer, self.accounts.name.clone());
        let (payment, admitted_at) = (signed.header.payment, self.accounts.clock.now());
        let (grant, id) = (payment.grant.message, payment.grant.message.id());
        self.accounts
            .book
            .update(signed.scope(), at, move |account, request| {
                if request.is_some() {
                    return Attempt::Refused(refusals::used());
                }
                if at.now < account.closed_until {
                    return Attempt::Refused(refusals::leaving());
                }
                let Some(line) = account.current(id, cutoff) else { return Attempt::Unread };
                let usable = refusals::usable(line, account.epoch, at);
                if let Err(fault) = usable.and(refusals::room_for(account, id, at)) {
                    return Attempt::Refused(fault);
                }
                let highest = line.payment;
                account.take(id, &payment, at);
                if account.acknowledged_signer != Some(signer) {
                    return Attempt::Unacknowledged;
                }
                let in_flight = account.reserved;
                let paying = !in_flight.is_zero() || at.now <= account.last_answer + PAYMENT_GRACE;
                match account.reserve(id, cost, credit, at) {
                    Ok(()) => {
                        *request = Some(Request {
                            user: grant.user,
                            admitted_at,
                            gateway: Some(gateway),
                            reserved: cost,
                            flowing,
                            receipt: None,
                        });
                        Attempt::Admitted
                    }
                    Err(short @ Shortfall::Cap { needed, .. })
                        if needed <= account.reserved_by(id) =>
                    {
                        Attempt::Crowded(short)
                    }
                    Err(Shortfall::Funds { needed, .. })
                        if !account.unconfirmed.is_zero()
                            && needed <= account.unconfirmed + in_flight =>
                    {
                        Attempt::Unconfirmed
                    }
                    Err(short @ Shortfall::Funds { needed, .. }) if needed <= in_flight => {
                        Attempt::Crowded(short)
                    }
                    // Another device's answer holds the credit, perhaps for minutes. A customer with
                    // flow terms meets a 402 by signing ahead.
                    Err(short @ Shortfall::Vouchers { .. })
                        if flowing.is_some() && account.is_beside_others(id, cost) =>
                    {
                        Attempt::Short(short, highest.into())
                    }
                    Err(short @ Shortfall::Vouchers { needed, owed })
                        if paying && needed <= in_flight + owed =>
                    {
                        Attempt::Crowded(short)
                    }
                    Err(short) => Attempt::Short(short, highest.into()),
                }
            })
            .await
    }

    /// Stores a request's receipt, and replaces its reservation with its fee. It fails when the
    /// request was given up as abandoned meanwhile, and the receipt must then reach nobody.
    pub(crate) async fn finish(
        &self,
        signed: &SignedRequest,
        receipt: &SignedReceipt,
    ) -> Result<(), Error> {
        let (scope, mut attempt) = (signed.scope(), 1);
        let stored = loop {
            let (at, grant, receipt) = (self.moment(), scope.grants[0], receipt.clone());
            let stored = self.accounts.book.update(scope.clone(), at, move |account, request| {
                let Some(request) = request else { return false };
                if request.gateway.take().is_some() {
                    let payer = request.payer().unwrap_or(grant);
                    account.bill(payer, request.reserved, receipt.message.fee, at);
                    (account.last_answer, request.receipt) = (at.now, Some(receipt));
                    request.flowing = None;
                }
                request.receipt.is_some()
            });
            // The work is done, so a short outage of the database is worth waiting out.
            match stored.await {
                Err(_) if attempt < FINISH_ATTEMPTS => {
                    sleep(Duration::from_millis(200) * attempt).await
                }
                stored => break stored?,
            }
            attempt += 1;
        };
        self.lanes.signal(scope.user);
        if stored {
            Ok(())
        } else {
            Err(Error::Book("this gateway's lease ran out during the request".into()))
        }
    }

    /// Takes a voucher that comes without a request. Returns what the user still owes.
    pub(crate) async fn settle(&self, payment: Payment) -> Result<Amount, Fault> {
        checks::voucher(&payment, self.accounts.provider, self.accounts.chain.domain())?;
        let (user, id) = (payment.grant.message.user, payment.grant.message.id());
        loop {
            // On an old reading, a voucher of a grant that was revoked long ago would count.
            let (at, cutoff) = (self.moment(), self.cutoff());
            let taken = self.accounts.book.update(Scope::grant(user, id), at, move |account, _| {
                if !account.current(id, cutoff)?.takes_vouchers(at) {
                    return Some(Err(refusals::grant_ended()));
                }
                Some(refusals::room_for(account, id, at).map(|()| {
                    account.take(id, &payment, at);
                    account.owed(at)
                }))
            });
            let Some(owed) = taken.await? else {
                self.renew(&payment).await?;
                continue;
            };
            self.lanes.signal(user);
            return owed;
        }
    }

    /// Ends the requests that nobody is running. They cost nothing, and their headers stay used.
    pub(crate) async fn release_abandoned(&self) -> Result<(), Error> {
        let found = self.accounts.book.maybe_abandoned(&self.accounts.name).await?;
        let releases = found.into_iter().map(|(id, user)| {
            let (attended, own) = (self.attended.clone(), self.accounts.name.clone());
            self.accounts.book.update(
                Scope { request: Some(id), ..Scope::user(user) },
                self.moment(),
                move |account, request| {
                    let Some(request) = request else { return };
                    if request
                        .gateway
                        .take_if(|gateway| *gateway != own || !attended.has(id))
                        .is_some()
                    {
                        tracing::warn!(%user, "released an abandoned request");
                        account.release(request.payer(), request.reserved);
                    }
                },
            )
        });
        futures::future::try_join_all(releases).await.map(drop)
    }

    fn cutoff(&self) -> Cutoff {
        self.watch.cutoff(self.moment().now)
    }

    fn moment(&self) -> Moment {
        self.accounts.moment(self.watch.view().head)
    }
}
