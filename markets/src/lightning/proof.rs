use infertab_protocol::B256;
use serde::Deserialize;

use super::Invoice;

/// What the journal keeps of a payment. It shows that an invoice was paid, and not for what.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Proof {
    /// The seller's key, on the buyer's word.
    pub provider: String,
    /// The invoice, whose signature is checked as it is read.
    pub invoice: Invoice,
    preimage: B256,
}

impl Proof {
    /// Whether the preimage is the invoice's.
    pub fn holds(&self) -> bool {
        self.invoice.is_proved_by(self.preimage)
    }
}
