//! The money of one purchase over Lightning, from the check of its invoice to the journal.

use std::time::Duration;

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use infertab_broker::{
    Usage,
    journal::{Bill, Credit, Promise},
    routing::Purchase,
};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::Buyer;
use crate::{
    Error,
    event::now,
    lightning::{Invoice, Msat, Paid},
};

/// How long after a job's end its payment may take to settle or to come back.
const AFTERMATH: Duration = Duration::from_secs(20);

pub(crate) type Outcome = Shared<BoxFuture<'static, Paid>>;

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
        let payment = Self {
            deadline,
            secret,
            open: Some(Open {
                buyer: buyer.clone(),
                purchase: purchase.clone(),
                credit,
                payment: None,
            }),
        };
        purchase.promise(Promise::default()).await?;
        Ok(payment)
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
        let proof = json!({"provider": open.purchase.listing().seller, "invoice": invoice});
        open.purchase.promise(Promise { proof, ..Promise::default() }).await?;

        open.purchase.commit(true);
        let (paying, patience) =
            (invoice.clone(), self.deadline.saturating_duration_since(Instant::now()) + AFTERMATH);
        let payment = tokio::spawn(async move { wallet.pay(&paying, patience).await });
        let outcome = payment.map(|paid| paid.unwrap_or(Paid::Unknown)).boxed().shared();
        Ok(open.payment.insert((invoice, outcome)).1.clone())
    }

    /// Ends when the payment has failed, and never otherwise.
    pub(crate) fn refused(&self) -> impl Future<Output = Error> + use<> {
        let outcome = self
            .open
            .as_ref()
            .and_then(|open| open.payment.as_ref())
            .map(|(_, outcome)| outcome.clone());
        async move {
            if let Some(outcome) = outcome
                && let Paid::Failed(reason) = outcome.await
            {
                // A seller that has cancelled a hold invoice is about to say why.
                tokio::time::sleep(Duration::from_secs(2)).await;
                return Error::Wallet(format!("nothing was paid: {reason}"));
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
        let ended = tokio::spawn(open.record(served, true, AFTERMATH)).await;
        let cheated =
            async |reason: String| match buyer.journal.drop_seller(&seller, reason.clone()).await {
                Ok(()) => Error::Cheated(reason),
                Err(error) => Error::Broker(error.into()),
            };
        match (value, ended.map_err(|error| Error::Wallet(error.to_string()))??) {
            (Err(Error::Cheated(reason)), _) => Err(cheated(reason).await),
            (Err(cause), Some(paid)) if again => Err(cheated(format!(
                "it was paid twice for jobs that it did not deliver, the last time {paid} ({cause})"
            ))
            .await),
            (Err(cause), Some(paid)) => Err(Error::Unserved { paid, cause: cause.into() }),
            (value, _) => value,
        }
    }
}

impl Open {
    /// Returns what was paid, or may have been. A seller is at fault only if the buyer `waited`.
    async fn record(
        self,
        served: Option<Served>,
        waited: bool,
        patience: Duration,
    ) -> Result<Option<Msat>, Error> {
        let Self { buyer, purchase, mut credit, payment } = self;
        let (amount, paid) = match payment {
            Some((invoice, outcome)) => {
                (invoice.amount, timeout(patience, outcome).await.unwrap_or(Paid::Unknown))
            }
            None => (Msat::ZERO, Paid::Failed(String::new())),
        };
        let (fee, preimage) = match paid {
            Paid::Settled(preimage, routing) => (Some(amount + routing), preimage),
            Paid::Unknown => (Some(amount), None),
            Paid::Failed(_) => (None, None),
        };
        // An account is used up once a job has needed a payment beside it, and has been delivered.
        credit.owed = if fee.is_some() { served.is_none() } else { credit.owed };
        credit.unserved = served.is_none() && (credit.unserved || (waited && fee.is_some()));
        match (served, &paid) {
            (None, Paid::Failed(_)) => purchase.commit(false),
            (None, Paid::Unknown) => purchase.lose(),
            (served, _) => {
                let complete = served.is_some();
                let Served { usage, evidence } = served.unwrap_or_default();
                let proof = json!({"provider": purchase.listing().seller, "preimage": preimage, "evidence": evidence});
                purchase
                    .pay(Bill { fee: fee.unwrap_or_default().amount(), usage, complete, proof })
                    .await?;
            }
        }
        buyer.journal.return_credit(credit).await?;
        Ok(fee)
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
