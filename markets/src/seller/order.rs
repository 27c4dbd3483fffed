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
    Nip105 { service: String, body: String, zap: Option<String> },
    Nip174 { client: PublicKey },
    Dvmcp { request: Box<Event> },
    D4 { call: Box<Event> },
    Deposit { zap: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stage {
    Quoted,
    Paid,
    /// One that is found here after a crash fails, and never runs again.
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
    pub(crate) price: Msat,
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

impl Account {
    /// How much of `price` it covers: all, or else whole satoshis, as some invoices must be.
    pub(crate) fn share_of(&self, price: Msat) -> Msat {
        if self.credit >= price { price } else { Msat::from_sats(self.credit.sats()) }
    }
}

impl Order {
    pub(crate) fn invoiced(&self) -> Msat {
        self.invoice.as_ref().map_or(Msat::ZERO, |invoice| invoice.amount)
    }

    /// What goes to the account when it closes.
    pub(crate) fn credit(&self) -> Msat {
        match &self.stage {
            Stage::Done(work) => work.unused.min(self.price),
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
        if self.credit() > Msat::ZERO {
            words += &format!(". {} are credited to you", self.credit());
        }
        Some(words)
    }
}

#[test]
fn the_orders_of_a_book_of_format_3_open_whole() {
    for line in include_str!("../../formats/orders-3.jsonl").lines() {
        let (order, stored): (Order, Value) =
            (serde_json::from_str(line).unwrap(), serde_json::from_str(line).unwrap());
        assert_eq!(serde_json::json!(order), stored);
    }
}
