//! Paying otherwise than on the ledger.

use infertab_protocol::{B256, Fault, Prices, Request, SignedReceipt};

/// Another way to pay for one request than the ledger. One that is paid ahead needs no more than
/// its name and prices.
#[async_trait::async_trait]
pub trait PaymentMethod: Send + Sync {
    /// Names the request. It stands in the receipt in place of a voucher.
    fn id(&self) -> B256;

    /// Names who pays. Requests share the engine's cache only under one name, so it must be one
    /// that the payer has proved. By default each request is alone.
    fn payer(&self) -> B256 {
        self.id()
    }

    /// The prices to put in the receipt.
    fn prices(&self) -> Prices;

    /// Decides whether the request is paid for, and records that it has begun.
    async fn admit(&self, _request: &Request) -> Result<(), Fault> {
        Ok(())
    }

    /// Stores the receipt of an admitted request, before the customer has all of the answer.
    async fn finish(&self, _receipt: &SignedReceipt) -> Result<(), Fault> {
        Ok(())
    }
}
