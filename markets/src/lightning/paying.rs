//! Paying an invoice once, and finding out how that ended.

use std::time::Duration;

use infertab_protocol::B256;
use serde::{Deserialize, Serialize};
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
pub(crate) const LONGEST_FLIGHT: u64 = 16 * 24 * 3600;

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

/// What the wallet's reply to a payment leaves of its records' worth.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Word {
    /// There was no error. A record of a failure counts.
    #[default]
    None,
    /// It has given up for good, so the lack of a record counts too.
    GaveUp,
    /// Not even a record of a failure counts: Alby Hub writes one when it loses touch with its
    /// node, and may change it to a success later.
    Doubtful,
}

impl Word {
    fn after(self, refusal: Option<&Failure>) -> Self {
        match refusal {
            Some(failure) if failure.leaves_doubt() => Self::Doubtful,
            Some(Failure::Refused { .. }) => Self::GaveUp,
            _ => self,
        }
    }
}

/// How a payment ended, with the error that the wallet gave for it.
#[derive(Clone)]
pub(crate) struct Ending {
    pub(crate) paid: Paid,
    pub(crate) refusal: Option<Failure>,
    pub(crate) word: Word,
}

impl Ending {
    pub(crate) const UNKNOWN: Self = Self { paid: Paid::Unknown, refusal: None, word: Word::None };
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
        self.pay_and_tell(invoice, patience, Word::None).await.paid
    }

    /// An error does not show that no money left, so it is checked against the wallet's records.
    /// Until there is a reply, `word` stands for it.
    pub(crate) async fn pay_and_tell(
        &self,
        invoice: &Invoice,
        patience: Duration,
        word: Word,
    ) -> Ending {
        let (began, refusal) = (Instant::now(), SetOnce::new());
        let told = async {
            let failure = match self.0.call("pay_invoice", json!({"invoice": invoice.text})).await {
                Ok(result) if result["preimage"].is_string() => {
                    let result = Record(result);
                    return Some(Paid::Settled(
                        result.preimage(invoice),
                        result.fees().unwrap_or_default(),
                    ));
                }
                Ok(_) => return None,
                Err(failure) => failure,
            };
            let is_prompt = began.elapsed() < PROMPT_REFUSAL;
            refusal.set(failure.clone()).ok();
            match self.check_refusal(invoice, &failure, word).await {
                Verdict::Ended(paid) => Some(paid),
                Verdict::Unclear if is_prompt => Some(Paid::Unknown),
                _ => None,
            }
        };
        let looked_up = async {
            let mut lookout = Lookout::outgoing(self.0.clone(), invoice.hash);
            loop {
                lookout.due().await;
                if let Verdict::Ended(paid) = self.judge(invoice, word.after(refusal.get())).await {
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
        Ending { paid, word: word.after(refusal.get()), refusal: refusal.into_inner() }
    }

    async fn check_refusal(&self, invoice: &Invoice, failure: &Failure, word: Word) -> Verdict {
        if failure.rules_out_action() {
            return Verdict::Ended(Paid::Failed(failure.to_string()));
        }
        let mut verdict = Verdict::Unclear;
        for pause in AFTER_REFUSAL {
            sleep(Duration::from_secs(pause)).await;
            // The wallet's record may appear a moment after its error.
            let word =
                if pause > 0 || failure.leaves_doubt() { word.after(Some(failure)) } else { word };
            verdict = self.judge(invoice, word).await;
            if matches!(verdict, Verdict::Ended(_)) {
                break;
            }
        }
        verdict
    }

    /// Looks up a payment that this wallet was asked to make.
    pub(crate) async fn fate(&self, invoice: &Invoice, word: Word) -> Paid {
        match self.judge(invoice, word).await {
            Verdict::Ended(paid) => paid,
            _ => Paid::Unknown,
        }
    }

    /// Looks it up until it is known.
    pub(crate) async fn await_fate(&self, invoice: &Invoice, word: Word) -> Paid {
        let mut lookout = Lookout::outgoing(self.0.clone(), invoice.hash);
        loop {
            match self.fate(invoice, word).await {
                Paid::Unknown => lookout.due().await,
                paid => return paid,
            }
        }
    }

    /// What the route of a payment that has succeeded cost, if the wallet says.
    pub(crate) async fn routing_fees(&self, invoice: &Invoice) -> Option<Msat> {
        match self.record(invoice).await.ok()?.filter(|record| !record.is_incoming()) {
            Some(record) => record.fees(),
            None => match self.search(invoice, true, false).await.ok()? {
                Listed::As(entry) => entry.fees(),
                _ => None,
            },
        }
    }

    async fn judge(&self, invoice: &Invoice, word: Word) -> Verdict {
        let since_expiry = now().saturating_sub(invoice.expires_at);
        let is_over = word == Word::GaveUp || since_expiry > NEVER_BEGUN;
        let has_failed = match self.look_up_payment(invoice, is_over).await {
            Ok(Some(Shown::Paid(preimage, fees))) => {
                return Verdict::Ended(Paid::Settled(preimage, fees));
            }
            Ok(Some(Shown::Pending | Shown::Held)) => return Verdict::InFlight,
            Ok(Some(Shown::Missing)) => is_over,
            Ok(Some(Shown::Failed)) if word != Word::Doubtful => true,
            Ok(Some(Shown::Expired { .. })) if word == Word::GaveUp => true,
            Ok(Some(_)) => since_expiry > LONGEST_FLIGHT,
            Ok(None) | Err(_) => false,
        };
        if has_failed {
            Verdict::Ended(Paid::Failed("the payment failed".into()))
        } else {
            Verdict::Unclear
        }
    }

    /// `None` if the wallet shows nothing of the payment itself. Its history is searched only once
    /// the attempt `is_over`, since that takes more calls.
    async fn look_up_payment(
        &self,
        invoice: &Invoice,
        is_over: bool,
    ) -> Result<Option<Shown>, Failure> {
        let Some(record) = self.record(invoice).await? else { return Ok(Some(Shown::Missing)) };
        // On a shared node, any user's invoice with that hash is shown in place of the payment.
        let (shown, is_hidden) = (self.weigh(&record, invoice).await?, record.is_incoming());
        let is_telling =
            matches!(shown, Shown::Paid(..) | Shown::Held) || !(is_hidden || shown == Shown::Open);
        if is_telling || !(is_over || is_hidden) {
            return Ok(Some(shown));
        }
        Ok(match self.search(invoice, true, true).await? {
            Listed::As(entry) => Some(match entry.shows(invoice) {
                // Coinos lists a payment as settled from the start, so only its preimage counts.
                shown @ (Shown::Paid(Some(_), _) | Shown::Failed) => shown,
                _ => Shown::Pending,
            }),
            Listed::Not => Some(if is_hidden { Shown::Missing } else { Shown::Failed }),
            Listed::Unsure => Some(shown).filter(|_| !is_hidden),
        })
    }
}
