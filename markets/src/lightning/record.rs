//! What a wallet's record of an invoice or a payment shows, whatever it seems to say. No I/O.

use infertab_protocol::B256;
use serde_json::Value;

use super::{Invoice, Msat};

/// How long before its expiry an invoice cannot have been ended by that, on any clock.
const WELL_BEFORE_EXPIRY: u64 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shown {
    /// With the preimage if the wallet gives the right one, and the routing fees.
    Paid(Option<B256>, Msat),
    /// A payment has arrived for a hold invoice.
    Held,
    Pending,
    Failed,
    /// Alby Hub says so of a payment in flight or held too.
    Expired {
        was_held: bool,
    },
    /// There is no `state`, and no sign of an end. Coinos shows a failed payment so too.
    Open,
    /// There is no `state`, and a `settled_at`. LNbits gives one to what has expired or failed too.
    Ended,
    Missing,
}

pub(super) struct Record(pub(super) Value);

impl Record {
    pub(super) fn preimage(&self, invoice: &Invoice) -> Option<B256> {
        self.0["preimage"].as_str()?.parse().ok().filter(|preimage| invoice.is_proved_by(*preimage))
    }

    pub(super) fn as_paid(&self, invoice: &Invoice) -> Shown {
        Shown::Paid(self.preimage(invoice), self.fees().unwrap_or_default())
    }

    pub(super) fn fees(&self) -> Option<Msat> {
        self.0["fees_paid"].as_i64().map(|fees| Msat(fees.unsigned_abs()))
    }

    pub(super) fn is_outgoing(&self) -> bool {
        self.0["type"] == "outgoing"
    }

    pub(super) fn is_incoming(&self) -> bool {
        self.0["type"] == "incoming"
    }

    pub(super) fn is_of(&self, invoice: &Invoice) -> bool {
        self.hash() == Some(invoice.hash) || self.0["invoice"] == *invoice.text
    }

    fn hash(&self) -> Option<B256> {
        self.0["payment_hash"].as_str()?.parse().ok()
    }

    fn settled_at(&self) -> Option<u64> {
        self.0["settled_at"].as_u64().filter(|at| *at > 0)
    }

    pub(super) fn shows(&self, invoice: &Invoice) -> Shown {
        match self.0["state"].as_str().unwrap_or_default().to_lowercase().as_str() {
            _ if self.hash().is_some_and(|hash| hash != invoice.hash) => Shown::Open,
            "settled" => self.as_paid(invoice),
            "accepted" => Shown::Held,
            "failed" => Shown::Failed,
            "expired" => Shown::Expired { was_held: self.0["settle_deadline"].is_u64() },
            // The maker of an invoice always has the preimage. A payer gets it only by paying.
            "" if self.is_outgoing() && self.preimage(invoice).is_some() => self.as_paid(invoice),
            "" if self.settled_at().is_some() => Shown::Ended,
            "" => Shown::Open,
            _ => Shown::Pending,
        }
    }

    /// For an invoice that has [ended](Shown::Ended): whether the times rule out that it expired.
    /// LNbits's `settled_at` is always its `created_at`.
    pub(super) fn ended_in_time(&self, invoice: &Invoice, now: u64) -> bool {
        let lifetime = self.0["created_at"].as_u64().map(|made| made + 1..invoice.expires_at);
        let is_dated = lifetime.zip(self.settled_at()).is_some_and(|(life, at)| life.contains(&at));
        !self.is_outgoing() && (is_dated || now + WELL_BEFORE_EXPIRY < invoice.expires_at)
    }
}

#[test]
fn only_a_state_or_a_payers_preimage_shows_a_payment() {
    use serde_json::json;
    let sample = include_str!("../../formats/orders-3.jsonl").lines().next().unwrap();
    let order: Value = serde_json::from_str(sample).unwrap();
    let invoice: Invoice = order["invoice"].as_str().unwrap().parse().unwrap();
    let (secret, made, expiry) = (&order["preimage"], invoice.created_at, invoice.expires_at);
    let paid = Shown::Paid(secret.as_str().unwrap().parse().ok(), Msat(7));
    let unpaid_in_lnbits =
        json!({"type": "incoming", "preimage": secret, "created_at": made, "settled_at": made});
    for (record, shown) in [
        (json!({"state": "SETTLED", "preimage": secret, "fees_paid": -7}), paid),
        (json!({"type": "outgoing", "preimage": secret, "fees_paid": 7}), paid),
        (json!({"state": "settled", "payment_hash": "11".repeat(32)}), Shown::Open),
        (json!({"type": "incoming", "preimage": secret}), Shown::Open),
        (json!({"type": "outgoing", "preimage": "00".repeat(32), "settled_at": 1}), Shown::Ended),
        (json!({"state": "expired", "settle_deadline": 9}), Shown::Expired { was_held: true }),
        (unpaid_in_lnbits.clone(), Shown::Ended),
    ] {
        assert_eq!(Record(record.clone()).shows(&invoice), shown, "{record}");
    }
    let in_time = |record: &Value, now| Record(record.clone()).ended_in_time(&invoice, now);
    assert!(in_time(&unpaid_in_lnbits, made) && !in_time(&unpaid_in_lnbits, expiry - 10));
    assert!(in_time(&json!({"created_at": made, "settled_at": made + 5}), expiry + 10));
    assert!(!in_time(&json!({"created_at": made, "settled_at": expiry}), expiry + 10));
}
