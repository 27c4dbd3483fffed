//! One job and its money, as the book keeps them. No I/O.

use infertab_protocol::B256;
use infertab_provider::MarketOrder;
use nostr::{event::Event, key::PublicKey};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::lightning::{Invoice, Msat};

/// How long a result can be fetched. It is far longer than a request is fresh, so that a replayed
/// request always finds its order.
const KEPT: u64 = 24 * 3600;
const KEPT_UNPAID: u64 = 2 * super::FRESH;

/// What the seller owes one customer.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Account {
    pub(crate) credit: Msat,
}

/// What is needed to go on with an order after a restart.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "door", rename_all = "lowercase")]
pub(crate) enum Job {
    Nip105 {
        service: String,
        body: String,
        zap: Option<String>,
    },
    Nip174 {
        client: PublicKey,
    },
    Dvmcp {
        request: Box<Event>,
    },
    D4 {
        call: Box<Event>,
    },
    Deposit {
        zap: String,
    },
    /// The `advance` is what the seller has set aside for its fees.
    Withdrawal {
        invoice: Invoice,
        advance: Msat,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stage {
    Quoted,
    Paid,
    /// One that is found here after a crash never runs again. It fails, or a withdrawal is looked up.
    Started,
    Done(Work),
    /// With the words for the customer.
    Failed(String),
    Expired,
}

/// A job that was delivered.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Work {
    /// The part of the price that goes back to the account.
    pub(crate) unused: Msat,
    /// For a customer who comes to fetch it.
    pub(crate) result: Value,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Order {
    /// The request's event id or, over HTTP, the payment hash.
    pub(crate) id: String,
    pub(crate) account: String,
    pub(crate) job: Job,
    /// All that is paid in for it, with the `change`.
    pub(crate) price: Msat,
    /// What rounding the invoice up to whole satoshis has added.
    #[serde(default, skip_serializing_if = "is_nothing")]
    pub(crate) change: Msat,
    /// For the part of the price that the account did not cover.
    pub(crate) invoice: Option<Invoice>,
    pub(crate) preimage: Option<B256>,
    /// Whether the payment can still be sent back.
    pub(crate) held: bool,
    pub(crate) stage: Stage,
    pub(crate) placed_at: u64,
    /// When its money was dealt with for good.
    pub(crate) closed_at: Option<u64>,
}

impl MarketOrder for Order {
    fn keep_until(&self) -> Option<u64> {
        Some(self.closed_at? + if self.stage == Stage::Expired { KEPT_UNPAID } else { KEPT })
    }
}

fn is_nothing(amount: &Msat) -> bool {
    *amount == Msat::ZERO
}

/// The invoice for what is `due`: whole satoshis, rounded up unless that passes the `ceiling`.
pub(super) fn invoice_amount(due: Msat, ceiling: Msat) -> Msat {
    due.rounded_up().min(Msat::from_sats(ceiling.sats().max(1)))
}

impl Order {
    pub(crate) fn invoiced(&self) -> Msat {
        self.invoice.as_ref().map_or(Msat::ZERO, |invoice| invoice.amount)
    }

    /// What goes to the account when it closes.
    pub(crate) fn credit(&self) -> Msat {
        match &self.stage {
            Stage::Done(work) => (work.unused + self.change).min(self.price),
            Stage::Failed(_) if !self.held => self.price,
            _ => self.price - self.invoiced(),
        }
    }

    /// Closing twice changes nothing.
    pub(crate) fn close(&mut self, account: &mut Account, now: u64) {
        if self.closed_at.is_none() {
            (account.credit, self.closed_at) = (account.credit + self.credit(), Some(now));
            if let Job::Nip105 { body, .. } = &mut self.job {
                body.clear();
            }
        }
    }

    /// Why it failed, and what became of the money.
    pub(crate) fn failure(&self) -> Option<String> {
        let Stage::Failed(cause) = &self.stage else { return None };
        let mut words = cause.trim_end_matches('.').to_owned();
        if self.held {
            words += ". The payment is sent back";
        }
        if matches!(self.job, Job::Withdrawal { .. }) {
            words += ". Your credit stays as it was";
        } else if self.credit() > Msat::ZERO {
            words += &format!(". {} are credited to you", self.credit());
        }
        Some(words)
    }
}

#[test]
fn the_orders_of_each_format_of_the_book_open_whole() {
    let samples = [
        include_str!("../../formats/orders-3.jsonl"),
        include_str!("../../formats/orders-7.jsonl"),
    ];
    for line in samples.into_iter().flat_map(str::lines) {
        let (order, stored): (Order, Value) =
            (serde_json::from_str(line).unwrap(), serde_json::from_str(line).unwrap());
        assert_eq!(serde_json::json!(order), stored);
    }
}

#[test]
fn an_invoice_is_whole_satoshis_within_the_listed_price() {
    for (due, ceiling, asked) in
        [(3590, 6200, 4000), (3000, 3000, 3000), (1010, 1300, 1000), (300, 1000, 1000)]
    {
        assert_eq!(invoice_amount(Msat(due), Msat(ceiling)), Msat(asked));
    }
}
