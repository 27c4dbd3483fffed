//! Payments whose end the buyer has not seen. They count in the budgets, and are looked up until
//! it is known, by whichever process has the journal and the wallet.

use std::{sync::Arc, time::Duration};

use infertab_broker::journal::{Bill, Journal, Unresolved};
use infertab_protocol::B256;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{sync::Notify, time::timeout};

use crate::{
    Error,
    event::now,
    lightning::{Invoice, Msat, Paid, SAT, Wallet, Word},
};

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// A released buyer wrote no note. One of its purchases is taken to have ended after these seconds.
const WITHOUT_NOTE: u64 = 3600;

/// What a purchase's proof holds while its payment is open.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Note {
    /// The Unix second from which the purchase's own task no longer sees to it.
    pub(super) after: u64,
    /// The fingerprint of the wallet that pays.
    pub(super) wallet: String,
    /// What that wallet has said of the payment.
    pub(super) word: Word,
    /// The purchase's account, if the seller has had its time and did not deliver.
    pub(super) waited: Option<B256>,
    /// Whether the payment before it on that account was known to be unserved when it began.
    pub(super) again: bool,
}

/// A payment that has neither arrived nor come back, as far as the wallet shows.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct OpenPayment {
    /// Whom it is for.
    #[serde(rename = "provider")]
    pub seller: String,
    /// Without the routing fees.
    #[serde(rename = "amountMsat")]
    pub amount: Msat,
    /// When its purchase began, in Unix seconds.
    pub at: u64,
}

pub(super) fn twice_unserved(last: Msat) -> String {
    format!("it was paid twice for jobs that it did not deliver, the last time {last}")
}

/// Looks each up once, and returns those that are still open.
pub(super) async fn look_up(
    journal: &Journal,
    wallet: Option<&Wallet>,
) -> Result<Vec<OpenPayment>, Error> {
    let mut open = Vec::new();
    for purchase in journal.unresolved(SAT).await? {
        let usual = Note { after: purchase.at + WITHOUT_NOTE, ..Note::default() };
        let note = Note::deserialize(&purchase.proof[Unresolved::NOTE]).unwrap_or(usual);
        let is_due = purchase.is_lost || now() >= note.after;
        let Ok(invoice) = Invoice::deserialize(&purchase.proof["invoice"]) else {
            if is_due {
                journal.resolve(&purchase, None).await?;
            }
            continue;
        };
        let paid = match wallet.filter(|_| is_due) {
            Some(wallet) => match wallet.fate(&invoice, note.word).await {
                // Another wallet has no record, whatever became of the payment.
                Paid::Failed(_) if note.wallet != wallet.fingerprint() => Paid::Unknown,
                paid => paid,
            },
            None => Paid::Unknown,
        };
        match paid {
            Paid::Settled(preimage, routing) => {
                let (fee, proof) = (invoice.amount + routing, json!({"preimage": preimage}));
                let bill = Bill { fee: fee.amount(), proof, ..Bill::default() };
                let is_new = journal.resolve(&purchase, Some(bill)).await?;
                let Some(secret) = note.waited.filter(|_| is_new) else { continue };
                journal.mark_unserved(secret).await?;
                if note.again {
                    let dropped = journal.drop_seller(&purchase.seller, twice_unserved(fee)).await;
                    dropped.map_err(infertab_broker::Error::from)?;
                }
            }
            Paid::Failed(_) => drop(journal.resolve(&purchase, None).await?),
            Paid::Unknown => {
                let Unresolved { seller, at, .. } = purchase;
                open.push(OpenPayment { seller, amount: invoice.amount, at });
            }
        }
    }
    Ok(open)
}

/// Looks them up ever more seldom, and soon again when told of a `new` one.
pub(super) async fn keep_looking(journal: Journal, wallet: Wallet, new: Arc<Notify>) {
    let mut pause = FIRST_PAUSE;
    loop {
        if let Err(error) = look_up(&journal, Some(&wallet)).await {
            tracing::warn!("cannot look up earlier payments: {error}");
        }
        let told = timeout(pause, new.notified()).await;
        pause = told.map_or((pause * 2).min(LONGEST_PAUSE), |()| FIRST_PAUSE);
    }
}
