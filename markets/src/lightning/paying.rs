//! Paying an invoice once, and finding out how that ended.

use std::time::Duration;

use infertab_protocol::B256;
use serde_json::json;
use tokio::{
    sync::SetOnce,
    time::{Instant, sleep, timeout},
};

use super::{
    Invoice, Msat,
    lookout::Lookout,
    nwc::Failure,
    record::{Record, Shown},
    wallet::{Listed, Wallet},
};
use crate::event::now;

/// An error that comes later is most likely the wallet's own timeout, on a payment that is held.
const PROMPT_REFUSAL: Duration = Duration::from_secs(30);
/// The pauses between the lookups that follow an error.
const AFTER_REFUSAL: [u64; 4] = [0, 1, 2, 4];
/// How many seconds after its expiry no wallet begins to pay an invoice, on any clock.
const NEVER_BEGUN: u64 = 120;
/// No route locks money for more than 2,016 blocks, which is two weeks.
const LONGEST_FLIGHT: u64 = 16 * 24 * 3600;

/// How a payment ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Paid {
    /// With the preimage, unless the wallet gave a wrong one, and the routing fees.
    Settled(Option<B256>, Msat),
    /// No money left, for this reason.
    Failed(String),
    /// The wallet has not said in time.
    Unknown,
}

/// The same, with the error that the wallet gave for it.
#[derive(Clone)]
pub(crate) struct Ending {
    pub(crate) paid: Paid,
    pub(crate) refusal: Option<Failure>,
}

impl Ending {
    pub(crate) const UNKNOWN: Self = Self { paid: Paid::Unknown, refusal: None };
}

/// What one lookup makes of a payment.
enum Verdict {
    Ended(Paid),
    InFlight,
    Unclear,
}

impl Wallet {
    /// Asks once for an invoice to be paid, and waits up to `patience` for the outcome. A hold
    /// invoice has one only when its seller settles or cancels.
    pub async fn pay(&self, invoice: &Invoice, patience: Duration) -> Paid {
        self.pay_and_tell(invoice, patience).await.paid
    }

    /// An error does not show that no money left, so it is checked against the wallet's records.
    pub(crate) async fn pay_and_tell(&self, invoice: &Invoice, patience: Duration) -> Ending {
        let (began, refusal) = (Instant::now(), SetOnce::new());
        let told = async {
            let failure = match self.0.call("pay_invoice", json!({"invoice": invoice.text})).await {
                Ok(result) if result["preimage"].is_string() => {
                    let result = Record(result);
                    return Some(Paid::Settled(result.preimage(invoice), result.fees()));
                }
                Ok(_) => return None,
                Err(failure) => failure,
            };
            let is_prompt = began.elapsed() < PROMPT_REFUSAL;
            refusal.set(failure.clone()).ok();
            match self.check_refusal(invoice, &failure).await {
                Verdict::Ended(paid) => Some(paid),
                Verdict::Unclear if is_prompt => Some(Paid::Unknown),
                _ => None,
            }
        };
        let is_refused = || refusal.get().is_some_and(Failure::sounds_final);
        let looked_up = async {
            let mut lookout = Lookout::outgoing(self.0.clone(), invoice.hash);
            loop {
                lookout.due().await;
                if let Verdict::Ended(paid) = self.judge(invoice, is_refused()).await {
                    return paid;
                }
            }
        };
        let outcome = async {
            tokio::select! {
                Some(paid) = told => paid,
                paid = looked_up => paid,
            }
        };
        let paid = match (timeout(patience, outcome).await, refusal.get()) {
            (Ok(Paid::Failed(_)), Some(refusal)) => Paid::Failed(refusal.to_string()),
            (paid, _) => paid.unwrap_or(Paid::Unknown),
        };
        Ending { paid, refusal: refusal.into_inner() }
    }

    async fn check_refusal(&self, invoice: &Invoice, failure: &Failure) -> Verdict {
        if failure.rules_out_action() {
            return Verdict::Ended(Paid::Failed(failure.to_string()));
        }
        let mut verdict = Verdict::Unclear;
        for pause in AFTER_REFUSAL {
            sleep(Duration::from_secs(pause)).await;
            // The wallet's record may appear a moment after its error.
            verdict = self.judge(invoice, pause > 0 && failure.sounds_final()).await;
            if matches!(verdict, Verdict::Ended(_)) {
                break;
            }
        }
        verdict
    }

    /// Looks up a payment that this wallet was asked to make. If it has `refused` for good, the
    /// lack of a record is a failure.
    pub(crate) async fn fate(&self, invoice: &Invoice, refused: bool) -> Paid {
        match self.judge(invoice, refused).await {
            Verdict::Ended(paid) => paid,
            _ => Paid::Unknown,
        }
    }

    /// Looks it up until it is known.
    pub(crate) async fn await_fate(&self, invoice: &Invoice, refused: bool) -> Paid {
        let mut lookout = Lookout::outgoing(self.0.clone(), invoice.hash);
        loop {
            match self.fate(invoice, refused).await {
                Paid::Unknown => lookout.due().await,
                paid => return paid,
            }
        }
    }

    async fn judge(&self, invoice: &Invoice, refused: bool) -> Verdict {
        let since_expiry = now().saturating_sub(invoice.expires_at);
        match self.look_up_payment(invoice, refused).await {
            Ok(Shown::Paid(preimage, fees)) => Verdict::Ended(Paid::Settled(preimage, fees)),
            Ok(Shown::Pending | Shown::Held) => Verdict::InFlight,
            Ok(shown) => {
                let has_failed = match shown {
                    Shown::Failed => true,
                    Shown::Missing => refused || since_expiry > NEVER_BEGUN,
                    Shown::Expired { .. } if refused => true,
                    _ => since_expiry > LONGEST_FLIGHT,
                };
                let failed = || Verdict::Ended(Paid::Failed("the payment failed".into()));
                has_failed.then(failed).unwrap_or(Verdict::Unclear)
            }
            Err(_) => Verdict::Unclear,
        }
    }

    async fn look_up_payment(&self, invoice: &Invoice, refused: bool) -> Result<Shown, Failure> {
        let Some(record) = self.record(invoice).await? else { return Ok(Shown::Missing) };
        Ok(match self.weigh(&record, invoice).await? {
            paid @ Shown::Paid(..) => paid,
            held @ Shown::Held => held,
            // A payer who shares the payee's node is shown the invoice in place of the payment.
            shown if shown != Shown::Open && !record.is_incoming() => shown,
            _ if refused => match self.search(invoice, true, true).await? {
                Listed::Not | Listed::As(Shown::Failed) => Shown::Failed,
                // Coinos lists a payment as settled from the start.
                Listed::As(_) => Shown::Pending,
                Listed::Unsure => Shown::Open,
            },
            _ => Shown::Open,
        })
    }
}
