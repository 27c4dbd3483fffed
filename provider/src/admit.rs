//! Decides whether a billing header pays for a request.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use infertab_protocol::{
    Address, Amount, B256, BillingHeader, ChatId, Fault, FaultCode::*, MAX_HEADER_LIFETIME, Offer,
    Payment, SignedReceipt,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use crate::{
    Error, Till,
    account::{Moment, Shortfall},
    watch::Watch,
};

/// How long after an answer its payment is taken to be on its way.
const PAYMENT_GRACE: Duration = Duration::from_secs(2);
/// The longest that a request waits for the same user's other requests to make room.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub(crate) struct Gate {
    pub(crate) till: Till,
    pub(crate) watch: Watch,
    signer: Address,
    lanes: Mutex<HashMap<Address, Arc<Lane>>>,
}

/// Where one user's requests wait for room.
struct Lane {
    /// Only the first in line goes back to the book.
    turn: tokio::sync::Mutex<()>,
    /// Signals each ended request and each voucher, and holds the time of the last answer.
    moved: watch::Sender<Option<Instant>>,
}

/// An admitted request, holding its reservation until [`Gate::finish`].
pub(crate) struct Admission {
    pub(crate) id: ChatId,
    pub(crate) voucher: B256,
    user: Address,
    grant: B256,
    reserved: Amount,
}

enum Attempt {
    Admitted,
    /// The book's reading of the user or the grant is missing or out of date.
    Unread,
    Unacknowledged,
    Short {
        shortfall: Shortfall,
        in_flight: Amount,
    },
}

impl Gate {
    pub(crate) fn new(till: Till, watch: Watch, signer: Address) -> Self {
        Self { till, watch, signer, lanes: Mutex::default() }
    }

    /// Checks a header, records its voucher, marks it used and reserves `cost`.
    ///
    /// A request that fits once the user's other requests are over waits for them, so that a
    /// burst beyond the credit slows down and does not fail.
    pub(crate) async fn admit(
        &self,
        header: &BillingHeader,
        offer: &Offer,
        body: B256,
        cost: Amount,
    ) -> Result<Admission, Fault> {
        self.check_terms(header, offer, body)?;
        let voucher = self.check_voucher(&header.payment)?;
        let grant = header.payment.grant.message;
        let admission = Admission {
            id: header.chat_id(),
            voucher,
            user: grant.user,
            grant: grant.id(),
            reserved: cost,
        };

        let give_up = Instant::now() + LONGEST_WAIT;
        let lane = self.lane(grant.user);
        let (mut moved, mut turn, mut reads) = (lane.moved.subscribe(), None, 0);
        loop {
            let last_answer = *moved.borrow_and_update();
            match self.attempt(header, &admission, offer.credit).await? {
                Attempt::Admitted => return Ok(admission),
                // A top-up or an acknowledgement may be newer than the last poll.
                Attempt::Unacknowledged
                | Attempt::Short { shortfall: Shortfall::Funds { .. }, .. }
                    if reads == 0 => {}
                Attempt::Unread if reads < 5 => {}
                Attempt::Unread => {
                    return Err(Fault::new(
                        Unavailable,
                        "the provider's node is behind the chain. Try again shortly",
                    ));
                }
                Attempt::Unacknowledged => return Err(self.unacknowledged()),
                Attempt::Short { shortfall, in_flight } => {
                    let payment_due = last_answer.map(|at| at + PAYMENT_GRACE);
                    let wait_until = match shortfall {
                        Shortfall::Funds { needed, .. } | Shortfall::Vouchers { needed, .. }
                            if needed <= in_flight =>
                        {
                            Some(give_up)
                        }
                        Shortfall::Vouchers { needed, owed } if needed <= in_flight + owed => {
                            if in_flight.is_zero() {
                                payment_due
                            } else {
                                Some(give_up)
                            }
                        }
                        _ => None,
                    };
                    let until = wait_until
                        .map(|until| until.min(give_up))
                        .filter(|until| *until > Instant::now());
                    let until = until.ok_or_else(|| self.unpaid(shortfall, offer, cost))?;
                    if turn.is_none() {
                        // This request's voucher may be what the first in line is waiting for.
                        lane.moved.send_modify(|_| ());
                        turn = Some(lane.turn.lock().await);
                    } else {
                        timeout_at(until, moved.changed()).await.ok();
                    }
                    continue;
                }
            }
            reads += 1;
            self.read_chain(&header.payment).await?;
        }
    }

    async fn attempt(
        &self,
        header: &BillingHeader,
        admission: &Admission,
        credit: Amount,
    ) -> Result<Attempt, Fault> {
        // A refund requested during a blind spell could unlock before the provider claims.
        if self.watch.age() > Duration::from_secs(self.till.chain.lock_time()) / 2 {
            return Err(Fault::new(
                Unavailable,
                "the provider has lost sight of the chain. Try again shortly",
            ));
        }
        let mut page = self.till.book.page(admission.user, Some(admission.grant)).await?;
        if page.is_used(admission.id).await? {
            let message = "this billing header has been used. Make a new one for each request, retries included";
            return Err(Fault::new(HeaderUsed, message));
        }
        let (at, account) = (self.moment(), &mut page.account);
        let valid_from = self.watch.valid_from(admission.user);
        let Some(line) = account.line(admission.grant).filter(|line| line.block >= valid_from)
        else {
            return Ok(Attempt::Unread);
        };
        // A revocation counts even when its block's time is ahead of this machine's clock.
        if at.now >= line.ends_at || line.ends_at < header.payment.grant.message.expiry {
            return Err(grant_ended());
        }
        account.take(admission.grant, &header.payment, at);
        let attempt = if account.acknowledged_signer != Some(self.signer) {
            Attempt::Unacknowledged
        } else if let Err(shortfall) = account.reserve(admission.reserved, credit, at) {
            Attempt::Short { shortfall, in_flight: account.reserved }
        } else {
            page.start_request(admission.id, at.now, header.terms.deadline).await?;
            Attempt::Admitted
        };
        page.commit(at).await?;
        Ok(attempt)
    }

    /// Stores a request's receipt, and replaces its reservation with its fee.
    pub(crate) async fn finish(
        &self,
        admission: &Admission,
        receipt: &SignedReceipt,
    ) -> Result<(), Error> {
        let (at, lane) = (self.moment(), self.lane(admission.user));
        let mut page = self.till.book.page(admission.user, Some(admission.grant)).await?;
        if page.end_request(admission.id, receipt).await? {
            page.account.bill(admission.grant, admission.reserved, receipt.message.fee, at);
            // Before the commit, so that whoever reads the new debt also knows how young it is.
            lane.moved.send_replace(Some(Instant::now()));
        }
        page.commit(at).await.map(drop)
    }

    /// Takes a voucher that comes without a request. Returns what the user still owes.
    pub(crate) async fn settle(&self, payment: &Payment) -> Result<Amount, Fault> {
        self.check_voucher(payment)?;
        let (user, id) = (payment.grant.message.user, payment.grant.message.id());
        let mut page = self.till.book.page(user, Some(id)).await?;
        if page.account.line(id).is_none() {
            drop(page);
            self.read_chain(payment).await?;
            page = self.till.book.page(user, Some(id)).await?;
        }
        let at = self.moment();
        if !page.account.line(id).is_some_and(|line| line.claimable(at)) {
            return Err(grant_ended());
        }
        page.account.take(id, payment, at);
        let owed = page.commit(at).await?.owed(at);
        self.lane(user).moved.send_modify(|_| ());
        Ok(owed)
    }

    fn check_terms(&self, header: &BillingHeader, offer: &Offer, body: B256) -> Result<(), Fault> {
        let (terms, now) = (&header.terms, self.till.clock.now());
        require(
            terms.hash() == header.payment.terms,
            "its terms are not the ones that were signed",
        )?;
        require(terms.service == offer.name, "it is for another service")?;
        require(terms.body.is_zero() || terms.body == body, "it is for another request body")?;
        require(
            terms.deadline <= now + MAX_HEADER_LIFETIME,
            "its deadline is more than an hour ahead. Check your clock",
        )?;
        if terms.deadline < now {
            let message = format!(
                "the billing header expired {} seconds ago. Make a new one, or check your clock",
                now - terms.deadline
            );
            return Err(Fault::new(HeaderExpired, message));
        }
        if !offer.prices.within(&terms.prices) {
            let message = format!(
                "the prices have risen to {} per input token and {} per output token, and nothing was charged. To accept them, run `infertab ledger acknowledge {}`",
                offer.prices.input, offer.prices.output, self.till.provider
            );
            return Err(Fault::new(PriceChanged, message));
        }
        Ok(())
    }

    /// Returns the voucher's hash.
    fn check_voucher(&self, payment: &Payment) -> Result<B256, Fault> {
        let (grant, hash) = (payment.grant.message, payment.voucher().hash());
        require(grant.provider == self.till.provider, "it is for another provider")?;
        require(payment.total <= grant.cap, "its total is above its grant's cap")?;
        require(
            payment.signature.signer(self.till.chain.domain(), hash) == Some(grant.device),
            "its voucher is not signed by the grant's device for this chain and contract",
        )?;
        Ok(hash)
    }

    /// Brings the user and the payment's grant into the book, if the contract would honour it.
    async fn read_chain(&self, payment: &Payment) -> Result<(), Fault> {
        let (grant, domain) = (payment.grant.message, self.till.chain.domain());
        let signed = payment
            .grant
            .signature
            .map(|signature| signature.signer(domain, grant.id()) == Some(grant.user));
        require(
            signed != Some(false),
            "its grant is not signed by its user for this chain and contract",
        )?;
        if grant.expiry.saturating_add(self.till.chain.lock_time()) <= self.moment().now {
            return Err(grant_ended());
        }
        let head = self.till.chain.rpc().head().await.map_err(Error::from)?;
        let reading = self.till.read(grant.user, Some(payment), head).await?;
        let standing = &reading.standing;
        let registered = standing.grants.first().is_some_and(|state| state.registered);
        require(
            signed.is_some() || registered,
            "its grant is neither signed nor registered on chain",
        )?;
        require(grant.epoch <= standing.epoch, "its grant names an epoch that has not begun")?;
        // Anyone can sign a grant, so only those who have spent gas get a row in the book.
        if standing.acknowledged_signer.is_none() {
            return Err(self.unacknowledged());
        }
        self.till.enter(&reading, Some(payment)).await?;
        Ok(())
    }

    fn moment(&self) -> Moment {
        self.till.moment(self.watch.head())
    }

    fn lane(&self, user: Address) -> Arc<Lane> {
        let mut lanes = self.lanes.lock().unwrap_or_else(PoisonError::into_inner);
        if lanes.len() == lanes.capacity() {
            let recent =
                |lane: &Lane| lane.moved.borrow().is_some_and(|at| at.elapsed() < PAYMENT_GRACE);
            lanes.retain(|_, lane| Arc::strong_count(lane) > 1 || recent(lane));
        }
        let new = || {
            Arc::new(Lane { turn: tokio::sync::Mutex::new(()), moved: watch::Sender::new(None) })
        };
        lanes.entry(user).or_insert_with(new).clone()
    }

    fn unacknowledged(&self) -> Fault {
        let (signer, provider) = (self.signer, self.till.provider);
        let message = format!(
            "you have not acknowledged this provider's signer {signer}. Run `infertab ledger acknowledge {provider}`"
        );
        Fault::new(SignerNotAcknowledged, message)
    }

    fn unpaid(&self, shortfall: Shortfall, offer: &Offer, cost: Amount) -> Fault {
        let (provider, name) = (self.till.provider, &offer.name);
        let (Shortfall::Vouchers { needed, owed } | Shortfall::Funds { needed, owed }) = shortfall;
        let mut fault = match shortfall {
            Shortfall::Funds { .. } => Fault::new(
                InsufficientBalance,
                format!(
                    "this request can cost {cost} coins, and your sub-account, less pending refunds and unclaimed fees, is {needed} short. Run `infertab ledger transfer {provider} {needed}`"
                ),
            ),
            Shortfall::Vouchers { .. } if needed <= owed => Fault::new(
                PaymentRequired,
                format!(
                    "you owe {owed} coins for earlier responses. Pay with settleFee, or run `infertab settle {provider} {name} {owed}`"
                ),
            ),
            Shortfall::Vouchers { .. } => Fault::new(
                PaymentRequired,
                format!(
                    "you owe {owed} coins and this request can cost {cost}, which is {needed} more than your vouchers and credit cover. Verify the responses you skipped, give max_tokens when you make the header, or pay ahead with settleFee or `infertab settle {provider} {name} {needed}`"
                ),
            ),
        };
        (fault.owed, fault.needed) = (Some(owed), Some(needed));
        fault
    }
}

fn grant_ended() -> Fault {
    Fault::new(GrantEnded, "the grant has expired or was revoked. Make a new grant")
}

fn require(holds: bool, reason: &str) -> Result<(), Fault> {
    if holds {
        Ok(())
    } else {
        Err(Fault::new(HeaderInvalid, format!("the billing header is invalid: {reason}")))
    }
}
