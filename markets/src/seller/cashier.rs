//! Takes an order from its quote to its end, so that one payment buys one job.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use infertab_provider::{Accounts, MarketBook};
use nostr::{event::Event, key::PublicKey};
use tokio::sync::Notify;

use super::{
    hold::{self, End},
    order::{Account, Job, Order, Stage, Work, invoice_amount},
};
use crate::{
    Error,
    event::{now, random, sha256},
    lightning::{Demand, Invoice, Msat, Shown, Wallet},
};

/// How long a wallet that cannot find an expired invoice is asked again.
const LAST_LOOK: u64 = 7 * 24 * 3600;

pub(crate) struct Cashier {
    pub(crate) book: MarketBook<Account, Order>,
    wallet: Option<Wallet>,
    pub(crate) invoice_lifetime: Duration,
    /// The orders that wait for a payment in this process.
    waiting: Mutex<HashMap<String, Weak<Notify>>>,
}

/// An order to be placed.
pub(crate) struct Request {
    /// By default the payment hash.
    pub(crate) id: Option<String>,
    /// By default the payment hash, which makes the preimage the account's secret.
    pub(crate) account: Option<String>,
    pub(crate) job: Job,
    pub(crate) price: Msat,
    pub(crate) pay: Pay,
    /// A zap request, whose hash the invoice should hold.
    pub(crate) zap: Option<String>,
    /// What the invoice asks, if the customer has chosen that. Otherwise it is whole satoshis.
    pub(crate) amount: Option<Msat>,
    /// The most that the customer expects an invoice to ask.
    pub(crate) ceiling: Msat,
}

impl Request {
    pub(crate) fn new(
        id: Option<String>,
        account: Option<String>,
        job: Job,
        price: Msat,
        pay: Pay,
    ) -> Self {
        Self { id, account, job, price, pay, zap: None, amount: None, ceiling: price.rounded_up() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pay {
    /// From the account, and the rest by a hold invoice if the wallet has them.
    Held,
    /// From the account, and the rest by an ordinary invoice.
    Outright,
    /// From the account alone.
    Prepaid,
    /// By an ordinary invoice alone.
    Fresh,
}

pub(crate) enum Placed {
    New(Box<Order>),
    /// The request was seen before.
    Known,
    /// The account lacks this much.
    Short(Msat),
}

/// The account that a customer's secret names.
pub(crate) fn account_of(secret: &str) -> Result<String, Error> {
    let secret: infertab_protocol::B256 = secret
        .trim()
        .parse()
        .map_err(|_| Error::Request("a credit secret is 64 hex digits".into()))?;
    Ok(format!("{:x}", sha256(secret)))
}

/// The account of a customer who signs its requests. No secret can name it.
pub(crate) fn account_of_key(key: PublicKey) -> String {
    format!("key {key}")
}

pub(super) fn book(accounts: &Accounts) -> MarketBook<Account, Order> {
    accounts.market_book("lightning")
}

impl Cashier {
    pub(super) fn new(
        accounts: &Accounts,
        wallet: Option<Wallet>,
        invoice_lifetime: Duration,
    ) -> Self {
        Self { book: book(accounts), wallet, invoice_lifetime, waiting: Mutex::default() }
    }

    pub(crate) fn wallet(&self) -> Result<&Wallet, Error> {
        self.wallet.as_ref().ok_or(Error::NoWallet)
    }

    /// The order is on disk before anyone has seen its invoice.
    pub(crate) async fn place(&self, request: Request) -> Result<Placed, Error> {
        let Request { id, account, job, price, pay, zap, amount, ceiling } = request;
        if let Some(id) = &id
            && self.book.order(id).await?.is_some()
        {
            return Ok(Placed::Known);
        }
        let covered = match &account {
            _ if pay == Pay::Prepaid => price,
            Some(account) if pay != Pay::Fresh => {
                self.book.account(account).await?.credit.min(price)
            }
            _ => Msat::ZERO,
        };
        let (mut invoice, mut preimage) = (None, None);
        if covered < price {
            let wallet = self.wallet()?;
            if !wallet.has_room() {
                let busy = "the seller's wallet is at its limit of calls. Try again in a minute";
                return Err(Error::Peer(busy.into()));
            }
            preimage = (pay == Pay::Held && wallet.holds().await?).then(random);
            let demand = Demand {
                amount: amount.unwrap_or(invoice_amount(price - covered, ceiling)),
                hashed: zap.is_some(),
                description: zap.unwrap_or("infertab".into()),
                lifetime: self.invoice_lifetime,
                hold: preimage.map(sha256),
            };
            let made = wallet.invoice_loosely(&demand).await?;
            // NIP-105 requires the hash. A deposit is told from others by its order alone.
            if demand.hashed && made.description_hash.is_none() && matches!(job, Job::Nip105 { .. })
            {
                let advice = "this seller's wallet cannot make a zap's invoice. Send no zap";
                return Err(Error::Request(advice.into()));
            }
            invoice = Some(made);
        }
        let paid_in = covered + invoice.as_ref().map_or(Msat::ZERO, |invoice| invoice.amount);
        let hash = format!("{:x}", invoice.as_ref().map_or_else(random, |invoice| invoice.hash));
        let (id, account) = (id.unwrap_or(hash.clone()), account.unwrap_or(hash));
        let order = Order {
            id: id.clone(),
            account: account.clone(),
            job,
            price: paid_in,
            change: paid_in - price,
            stage: if invoice.is_some() { Stage::Quoted } else { Stage::Paid },
            invoice,
            held: preimage.is_some(),
            preimage,
            placed_at: now(),
            closed_at: None,
        };
        let placed = self.book.update(&account, &id, move |account, stored| match stored {
            Some(_) => Placed::Known,
            None if account.credit < covered => Placed::Short(covered - account.credit),
            None => {
                account.credit = account.credit - covered;
                Placed::New(stored.insert(order).clone().into())
            }
        });
        match placed.await? {
            Placed::Short(_) if pay != Pay::Prepaid => {
                Err(Error::Request("another request has just used this credit. Try again".into()))
            }
            placed => Ok(placed),
        }
    }

    /// Places an order that its payment hash names, so that it can only be new.
    pub(crate) async fn place_by_hash(&self, request: Request) -> Result<Order, Error> {
        match self.place(request).await? {
            Placed::New(order) => Ok(*order),
            _ => Err(Error::Wallet("it made the same invoice twice".into())),
        }
    }

    /// Records that a request was seen and not taken. A restart reads it again, and must not serve
    /// it then from credit that is meant for the next.
    pub(crate) async fn decline(&self, request: &Event, job: Job) -> Result<(), Error> {
        let (id, account) = (&request.id.to_hex(), &account_of_key(request.pubkey));
        let order = Order {
            id: id.into(),
            account: account.into(),
            job,
            price: Msat::ZERO,
            change: Msat::ZERO,
            invoice: None,
            preimage: None,
            held: false,
            stage: Stage::Expired,
            placed_at: now(),
            closed_at: Some(now()),
        };
        Ok(self
            .book
            .update(account, id, |_, stored| *stored = stored.take().or(Some(order)))
            .await?)
    }

    /// Has the wallet asked about an order's invoice soon, and not at its next turn.
    pub(crate) fn nudge(&self, id: &str) {
        let waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        waiting.get(id).and_then(Weak::upgrade).inspect(|waiter| waiter.notify_one());
    }

    /// Whether the wallet has the order's payment.
    pub(crate) async fn is_paid(&self, order: &Order) -> Result<bool, Error> {
        let Some(invoice) = &order.invoice else { return Ok(true) };
        Ok(matches!(self.wallet()?.look_up(invoice).await?, Shown::Held | Shown::Paid(..)))
    }

    /// Waits for the payment, runs `work`, and keeps or returns the money. Gives the closed order,
    /// unless someone else is seeing to it or has done so. `work` gets the order as it was found.
    pub(crate) async fn see_to<F: Future<Output = Result<Work, Error>>>(
        &self,
        id: &str,
        work: impl FnOnce(Order) -> F,
    ) -> Result<Option<Order>, Error> {
        let steps = async {
            let open = self.book.order(id).await?.filter(|order| order.closed_at.is_none());
            let Some(mut order) = open else { return Ok(None) };
            if let (Stage::Quoted, Some(invoice)) = (&order.stage, order.invoice.clone()) {
                let shown = self.payment(id, &invoice, order.held).await?;
                if let Shown::Paid(preimage, _) = shown {
                    (order.held, order.preimage) = (false, order.preimage.or(preimage));
                }
                let paid = matches!(shown, Shown::Held | Shown::Paid(..));
                self.advance(&mut order, if paid { Stage::Paid } else { Stage::Expired }).await?;
            }
            let end = match order.stage {
                Stage::Started if !matches!(order.job, Job::Withdrawal { .. }) => {
                    Some(Stage::Failed("the seller stopped during the job".into()))
                }
                Stage::Paid | Stage::Started => {
                    let found = order.clone();
                    self.advance(&mut order, Stage::Started).await?;
                    let done = Box::pin(work(found)).await;
                    Some(done.map_or_else(|error| Stage::Failed(error.for_customer()), Stage::Done))
                }
                _ => None,
            };
            if let Some(end) = end {
                self.advance(&mut order, end).await?;
            }
            self.close(order).await
        };
        self.book.exclusively(id, steps).await?.unwrap_or(Ok(None))
    }

    /// Fails if a replica whose lease had lapsed has moved the order on meanwhile.
    async fn advance(&self, order: &mut Order, stage: Stage) -> Result<(), Error> {
        let from = std::mem::replace(&mut order.stage, stage);
        let next = order.clone();
        let moved = self.book.update(&order.account, &order.id, move |_, stored| {
            stored.as_mut().filter(|stored| stored.stage == from).map(|stored| *stored = next)
        });
        moved.await?.ok_or(Error::Peer("another replica has taken the order over".into()))
    }

    /// Only the seller's own wallet says that an invoice is paid.
    async fn payment(&self, id: &str, invoice: &Invoice, held: bool) -> Result<Shown, Error> {
        let wallet = self.wallet()?;
        let mut lookout = wallet.lookout(invoice).await;
        {
            let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
            waiting.retain(|_, waiter| waiter.strong_count() > 0);
            waiting.insert(id.into(), Arc::downgrade(&lookout.nudges));
        }
        // For a payment that left just in time, and for clocks that differ.
        let grace = self.invoice_lifetime.as_secs() / 5;
        loop {
            lookout.due().await;
            let late = now().saturating_sub(invoice.expires_at);
            match wallet.look_up(invoice).await {
                Ok(shown @ (Shown::Paid(..) | Shown::Held)) => return Ok(shown),
                Ok(Shown::Failed) if held => return Ok(Shown::Failed),
                Ok(Shown::Missing) | Err(_) if late > LAST_LOOK => return Ok(Shown::Missing),
                Ok(Shown::Missing) => tracing::warn!(order = id, "the wallet has lost an invoice"),
                Err(failure) => tracing::warn!(order = id, "cannot look an invoice up: {failure}"),
                Ok(_) if late < grace => {}
                Ok(Shown::Ended) => {
                    tracing::warn!(order = id, invoice = %invoice.hash, "the wallet does not show whether an invoice was paid or has expired, so nothing is credited");
                    return Ok(Shown::Ended);
                }
                Ok(unpaid) => return Ok(unpaid),
            }
        }
    }

    async fn close(&self, mut order: Order) -> Result<Option<Order>, Error> {
        if let (true, Some(invoice), Some(preimage)) = (order.held, &order.invoice, order.preimage)
        {
            let end = match order.stage {
                Stage::Done(_) => End::Take(preimage),
                Stage::Failed(_) => End::SendBack,
                _ => End::Unseen,
            };
            match (hold::end(self.wallet()?, invoice, end).await, end) {
                (true, End::SendBack) => order.held = false,
                (false, End::Take(_)) => {
                    tracing::warn!(
                        order = order.id,
                        "a held payment went back before it was taken"
                    );
                    order.change = Msat::ZERO;
                }
                _ => {}
            }
        }
        let (held, change) = (order.held, order.change);
        let closed = self.book.update(&order.account, &order.id, move |account, stored| {
            let order = stored.as_mut()?;
            (order.held, order.change) = (held, change);
            order.close(account, now());
            Some(order.clone())
        });
        let closed = closed.await?;
        if let Some(order) = closed.as_ref().filter(|order| order.stage != Stage::Expired) {
            let (price, credited) = (order.price.0, order.credit().0);
            tracing::info!(
                order = order.id,
                price,
                credited,
                failed = order.failure().is_some(),
                "lightning"
            );
        }
        Ok(closed)
    }
}
