//! Takes an order from its quote to its end, so that one payment buys one job.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use infertab_provider::{Accounts, MarketBook};
use nostr::key::PublicKey;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::order::{Account, Job, Order, Stage, Work};
use crate::{
    Error,
    event::{now, random, sha256},
    lightning::{Demand, Invoice, Msat, Status, Wallet},
};

pub(crate) const INVOICE_LIFETIME: Duration = Duration::from_secs(300);
/// For a payment that left just in time, and for clocks that differ.
const GRACE: u64 = 60;
/// How long a wallet that cannot find an expired invoice is asked again.
const LAST_LOOK: u64 = 7 * 24 * 3600;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

pub(crate) struct Cashier {
    pub(crate) book: MarketBook<Account, Order>,
    wallet: Option<Wallet>,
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
    /// A zap request, whose hash the invoice must hold.
    pub(crate) zap: Option<String>,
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
    pub(super) fn new(accounts: &Accounts, wallet: Option<Wallet>) -> Self {
        Self { book: book(accounts), wallet, waiting: Mutex::default() }
    }

    fn wallet(&self) -> Result<&Wallet, Error> {
        self.wallet.as_ref().ok_or(Error::NoWallet)
    }

    /// The order is on disk before anyone has seen its invoice.
    pub(crate) async fn place(&self, request: Request) -> Result<Placed, Error> {
        let Request { id, account, job, price, pay, zap } = request;
        if let Some(id) = &id
            && self.book.order(id).await?.is_some()
        {
            return Ok(Placed::Known);
        }
        let covered = match &account {
            _ if pay == Pay::Prepaid => price,
            Some(account) if pay != Pay::Fresh => self.book.account(account).await?.share_of(price),
            _ => Msat::ZERO,
        };
        let (mut invoice, mut preimage) = (None, None);
        if covered < price {
            preimage = (pay == Pay::Held && self.wallet()?.holds().await?).then(random);
            let demand = Demand {
                amount: price - covered,
                hashed: zap.is_some(),
                description: zap.unwrap_or("infertab".into()),
                lifetime: INVOICE_LIFETIME,
                hold: preimage.map(sha256),
            };
            invoice = Some(self.wallet()?.invoice(&demand).await?);
        }
        let hash = format!("{:x}", invoice.as_ref().map_or_else(random, |invoice| invoice.hash));
        let (id, account) = (id.unwrap_or(hash.clone()), account.unwrap_or(hash));
        let order = Order {
            id: id.clone(),
            account: account.clone(),
            job,
            price,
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

    /// Records that a request was seen and not taken.
    pub(crate) async fn decline(&self, id: &str, account: &str, job: Job) -> Result<(), Error> {
        let order = Order {
            id: id.into(),
            account: account.into(),
            job,
            price: Msat::ZERO,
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

    /// Has the wallet asked about an order's invoice now, and not at its next turn.
    pub(crate) fn nudge(&self, id: &str) {
        let waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        waiting.get(id).and_then(Weak::upgrade).inspect(|waiter| waiter.notify_one());
    }

    /// Whether the wallet has the order's payment.
    pub(crate) async fn is_paid(&self, order: &Order) -> Result<bool, Error> {
        let Some(invoice) = &order.invoice else { return Ok(true) };
        Ok(matches!(self.wallet()?.status(invoice).await?, Status::Accepted | Status::Settled(..)))
    }

    /// Waits for the payment, runs `work`, and keeps or returns the money. Gives the closed order,
    /// unless someone else is seeing to it or has done so.
    pub(crate) async fn see_to<F: Future<Output = Result<Work, Error>>>(
        &self,
        id: &str,
        work: impl FnOnce(Order) -> F,
    ) -> Result<Option<Order>, Error> {
        let steps = async {
            let open = self.book.order(id).await?.filter(|order| order.closed_at.is_none());
            let Some(mut order) = open else { return Ok(None) };
            if let (Stage::Quoted, Some(invoice)) = (&order.stage, order.invoice.clone()) {
                let status = self.payment(id, &invoice).await?;
                if let Status::Settled(preimage, _) = status {
                    (order.held, order.preimage) = (false, order.preimage.or(preimage));
                }
                let paid = matches!(status, Status::Accepted | Status::Settled(..));
                self.advance(&mut order, if paid { Stage::Paid } else { Stage::Expired }).await?;
            }
            let end = match order.stage {
                Stage::Started => Some(Stage::Failed("the seller stopped during the job".into())),
                Stage::Paid => {
                    self.advance(&mut order, Stage::Started).await?;
                    let done = Box::pin(work(order.clone())).await;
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
    async fn payment(&self, id: &str, invoice: &Invoice) -> Result<Status, Error> {
        let (nudged, mut pause) = (Arc::new(Notify::new()), FIRST_PAUSE);
        {
            let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
            waiting.retain(|_, waiter| waiter.strong_count() > 0);
            waiting.insert(id.into(), Arc::downgrade(&nudged));
        }
        loop {
            sleep(FIRST_PAUSE).await;
            let late = now().saturating_sub(invoice.expires_at);
            match self.wallet()?.status(invoice).await {
                Ok(Status::Pending) if late < GRACE => {}
                Ok(status) => return Ok(status),
                Err(_) if late > LAST_LOOK => return Ok(Status::Failed),
                Err(error) => tracing::warn!(order = id, "cannot look an invoice up: {error}"),
            }
            timeout(pause, nudged.notified()).await.ok();
            pause = (pause * 5 / 4).min(LONGEST_PAUSE);
        }
    }

    async fn close(&self, mut order: Order) -> Result<Option<Order>, Error> {
        if let (true, Some(invoice), Some(preimage)) = (order.held, &order.invoice, order.preimage)
        {
            let wallet = self.wallet()?;
            let ended = match order.stage {
                Stage::Done(_) => wallet.settle(preimage).await,
                Stage::Failed(_) => wallet.cancel(invoice).await,
                _ => Ok(()),
            };
            // It may have gone through before a crash, or with its reply lost.
            if let Err(error) = ended {
                match wallet.status(invoice).await? {
                    Status::Accepted => return Err(error),
                    Status::Settled(..) => order.held = false,
                    _ => {}
                }
            }
        }
        let held = order.held;
        let closed = self.book.update(&order.account, &order.id, move |account, stored| {
            let order = stored.as_mut()?;
            order.held = held;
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
