//! The money of one purchase over Lightning, from the check of its invoice to the journal.

use std::time::Duration;

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use infertab_broker::{
    Usage,
    journal::{Bill, Credit, Promise, Unresolved},
    routing::Purchase,
};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::{
    Buyer,
    unresolved::{Note, twice_unserved},
};
use crate::{
    Error,
    event::now,
    lightning::{Ending, Invoice, Msat, Paid, Wallet, Word},
};

/// How long after a job's end its payment may take to settle or to come back.
const AFTERMATH: Duration = Duration::from_secs(20);

pub(crate) type Outcome = Shared<BoxFuture<'static, Ending>>;

/// What a job that was delivered adds to the journal.
#[derive(Default)]
pub(crate) struct Served {
    pub(crate) usage: Usage,
    pub(crate) evidence: Value,
}

/// If it is dropped before its end, a background task records what became of the payment.
pub(crate) struct LightningPayment {
    /// When the job must be done.
    pub(crate) deadline: Instant,
    /// Names the account that a seller credits a failed job to.
    pub(crate) secret: String,
    open: Option<Open>,
}

struct Open {
    buyer: Buyer,
    purchase: Purchase,
    credit: Credit,
    /// Whether the account may hold anything once a job that was paid for is delivered.
    leaves_credit: bool,
    note: Note,
    payment: Option<(Invoice, Outcome)>,
}

impl LightningPayment {
    pub(crate) async fn begin(buyer: &Buyer, purchase: Purchase) -> Result<Self, Error> {
        let credit = buyer
            .journal
            .take_credit(&purchase.listing().seller, purchase.timeout() + AFTERMATH)
            .await?;
        let (deadline, secret) =
            (Instant::now() + purchase.timeout(), format!("{:x}", credit.secret));
        let note = Note {
            after: now() + (purchase.timeout() + AFTERMATH * 2).as_secs(),
            wallet: buyer.wallet.as_ref().map(Wallet::fingerprint).unwrap_or_default(),
            ..Note::default()
        };
        let (buyer, promise) = (buyer.clone(), promise(&purchase, None, &note));
        let open = Open {
            buyer,
            purchase: purchase.clone(),
            credit,
            leaves_credit: credit.owed,
            note,
            payment: None,
        };
        let payment = Self { deadline, secret, open: Some(open) };
        purchase.promise(promise).await?;
        Ok(payment)
    }

    /// The most that it may pay.
    pub(crate) fn most(&self) -> Msat {
        self.open.as_ref().map_or(Msat::ZERO, |open| Msat::within(open.purchase.cost()))
    }

    /// Says that the seller has put the account towards this job, and whether it leaves `change`.
    /// A secret with nothing on it is forgotten.
    pub(crate) fn draws_on_account(&mut self, change: bool) {
        self.open.iter_mut().for_each(|open| open.leaves_credit = change);
    }

    /// Checks an invoice against the `quoted` amount and the budget, and starts to pay it. It pays
    /// one invoice at most.
    pub(crate) async fn pay(
        &mut self,
        invoice: &str,
        quoted: Option<Msat>,
    ) -> Result<Outcome, Error> {
        let second = || Error::Invoice("it is a second one for the same job".into());
        let open = self.open.as_mut().filter(|open| open.payment.is_none()).ok_or_else(second)?;
        let (invoice, reserved): (Invoice, _) =
            (invoice.parse()?, Msat::within(open.purchase.cost()));
        invoice.check(
            open.buyer.options.network,
            quoted.map_or(reserved, |quoted| quoted.min(reserved)),
            now(),
        )?;
        let wallet = open.buyer.wallet()?.clone();
        open.purchase.promise(promise(&open.purchase, Some(&invoice), &open.note)).await?;

        open.purchase.commit(true);
        let (paying, patience) =
            (invoice.clone(), self.deadline.saturating_duration_since(Instant::now()) + AFTERMATH);
        let payment =
            tokio::spawn(async move { wallet.pay_and_tell(&paying, patience, Word::None).await });
        let outcome = payment.map(|paid| paid.unwrap_or(Ending::UNKNOWN)).boxed().shared();
        Ok(open.payment.insert((invoice, outcome)).1.clone())
    }

    /// Ends when the wallet has refused the payment, and never otherwise.
    pub(crate) fn refused(&self) -> impl Future<Output = Error> + use<> {
        let outcome = self
            .open
            .as_ref()
            .and_then(|open| open.payment.as_ref())
            .map(|(_, outcome)| outcome.clone());
        async move {
            if let Some(outcome) = outcome
                && let Some(refusal) = refusal(&outcome.await)
            {
                // A seller that has cancelled a hold invoice is about to say why.
                tokio::time::sleep(Duration::from_secs(2)).await;
                return refusal;
            }
            std::future::pending().await
        }
    }

    pub(crate) async fn end<T>(mut self, result: Result<(T, Served), Error>) -> Result<T, Error> {
        let (value, served) = match result {
            Ok((value, served)) => (Ok(value), Some(served)),
            Err(error) => (Err(error), None),
        };
        let Some(open) = self.open.take() else { return value };
        let (again, buyer, seller) =
            (open.credit.unserved, open.buyer.clone(), open.purchase.listing().seller.clone());
        // The buyer's own wallet and relays are no fault of the seller's.
        let waited = !matches!(value, Err(Error::Wallet(_) | Error::Relay(_)));
        let ended = tokio::spawn(open.record(served, waited, AFTERMATH)).await;
        let cheated =
            async |reason: String| match buyer.journal.drop_seller(&seller, reason.clone()).await {
                Ok(()) => Error::Cheated(reason),
                Err(error) => Error::Broker(error.into()),
            };
        match (value, ended.map_err(|error| Error::Wallet(error.to_string()))??) {
            (Err(Error::Cheated(reason)), _) => Err(cheated(reason).await),
            (Err(cause), Spent::Paid(paid)) if again && waited => {
                Err(cheated(format!("{} ({cause})", twice_unserved(paid))).await)
            }
            (Err(cause), Spent::Paid(paid)) => Err(Error::Unserved { paid, cause: cause.into() }),
            (Err(cause), Spent::Unknown(amount)) => {
                Err(Error::Unresolved { amount, cause: cause.into() })
            }
            (value, _) => value,
        }
    }
}

/// The wallet's own words, if it has not paid or has given up without showing that.
pub(crate) fn refusal(ending: &Ending) -> Option<Error> {
    match (&ending.paid, &ending.refusal) {
        (Paid::Failed(reason), _) => Some(Error::Wallet(format!("nothing was paid: {reason}"))),
        (Paid::Unknown, Some(failure)) => Some(Error::Wallet(failure.to_string())),
        _ => None,
    }
}

fn promise(purchase: &Purchase, invoice: Option<&Invoice>, note: &Note) -> Promise {
    let mut proof = json!({"provider": purchase.listing().seller, Unresolved::NOTE: note});
    if let Some(invoice) = invoice {
        proof["invoice"] = json!(invoice);
    }
    Promise { proof, ..Promise::default() }
}

#[derive(Clone, Copy)]
enum Spent {
    Nothing,
    Paid(Msat),
    Unknown(Msat),
}

impl Open {
    /// A seller is at fault only if the buyer `waited`, and the money has arrived.
    async fn record(
        self,
        served: Option<Served>,
        waited: bool,
        patience: Duration,
    ) -> Result<Spent, Error> {
        let Self { buyer, purchase, mut credit, leaves_credit, mut note, payment } = self;
        let (mut spent, mut preimage) = (Spent::Nothing, None);
        if let Some((invoice, outcome)) = payment {
            let Ending { paid, word, .. } =
                timeout(patience, outcome).await.unwrap_or(Ending::UNKNOWN);
            match paid {
                Paid::Settled(shown, routing) => {
                    (spent, preimage) = (Spent::Paid(invoice.amount + routing), shown);
                }
                Paid::Failed(_) => {}
                Paid::Unknown => {
                    spent = Spent::Unknown(invoice.amount);
                    note.after = if served.is_none() { 0 } else { note.after };
                    (note.word, note.again) = (word, credit.unserved);
                    note.waited = waited.then_some(credit.secret);
                    purchase.lose();
                    purchase.promise(promise(&purchase, Some(&invoice), &note)).await?;
                }
            }
        }
        credit.owed = match spent {
            Spent::Nothing => credit.owed,
            _ => served.is_none() || leaves_credit,
        };
        let is_kept = waited && matches!(spent, Spent::Paid(_));
        credit.unserved = served.is_none() && (credit.unserved || is_kept);
        match (served, spent) {
            (None, Spent::Nothing) => purchase.commit(false),
            (None, Spent::Unknown(_)) => buyer.left_open.notify_one(),
            (served, _) => {
                // A seller that has delivered can take a payment that it holds.
                let fee = match spent {
                    Spent::Nothing => Msat::ZERO,
                    Spent::Paid(fee) | Spent::Unknown(fee) => fee,
                };
                let complete = served.is_some();
                let Served { usage, evidence } = served.unwrap_or_default();
                let proof =
                    json!({"preimage": preimage, "evidence": evidence, Unresolved::NOTE: null});
                purchase.pay(Bill { fee: fee.amount(), usage, complete, proof }).await?;
            }
        }
        buyer.journal.return_credit(credit).await?;
        Ok(spent)
    }
}

impl Drop for LightningPayment {
    fn drop(&mut self) {
        if let (Some(open), Ok(runtime)) = (self.open.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(open.record(
                None,
                false,
                self.deadline.saturating_duration_since(Instant::now()) + AFTERMATH,
            ));
        }
    }
}
