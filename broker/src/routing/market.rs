//! The seam between the router and the places where inference is sold.

use futures::stream::BoxStream;
use infertab_protocol::{Currency, Domain, ModelCard, SignedStatement, tuning::JobId};
use tokio::time::Instant;

use super::{Deployment, Listing, Purchase};
use crate::{Error, journal::Journal};

/// An answer.
pub enum Delivery {
    /// The JSON of a whole response, verified and paid.
    Whole(Vec<u8>),
    /// The JSON of each chunk. They are verified and paid when the stream ends without an error.
    Stream(BoxStream<'static, Result<String, Error>>),
}

/// A place that sells inference.
#[async_trait::async_trait]
pub trait Market: Send + Sync {
    /// All that is on offer.
    async fn listings(&self) -> Result<Vec<Listing>, Error>;

    /// The same, read no earlier than `since`. Markets that have one source share a
    /// [`Reading`](super::Reading) of it here.
    async fn listings_since(&self, _since: Instant) -> Result<Vec<Listing>, Error> {
        self.listings().await
    }

    /// Where the user's fine-tuned adapters are served: that of one job, or all that can be found.
    async fn deployments(&self, _job: Option<JobId>) -> Result<Vec<Deployment>, Error> {
        Ok(Vec::new())
    }

    /// Why its own settings rule one of its listings out, if they do.
    fn objection(&self, _listing: &Listing) -> Option<String> {
        None
    }

    /// Asks, for free, whether the service could take a request. [`Error::Transport`] means that
    /// the seller is gone, along with any request that it has.
    async fn probe(&self, listing: &Listing) -> Result<(), Error>;

    /// What the seller says about its model beyond the listing. It is asked before each purchase,
    /// so a market that must fetch it keeps it for a while.
    async fn card(&self, _listing: &Listing) -> Result<ModelCard, Error> {
        Ok(ModelCard::default())
    }

    /// What the seller's signer states that the service runs, once that signature is checked.
    async fn statement(&self, _listing: &Listing) -> Result<Option<SignedStatement>, Error> {
        Ok(None)
    }

    /// What its receipts are signed for, if they hold the hashes of the very request and response.
    /// Only then can its answers be audited.
    fn receipt_domain(&self) -> Option<Domain> {
        None
    }

    /// Sends one request, verifies the answer and pays at most [`Purchase::cost`] for it.
    ///
    /// It calls [`Purchase::promise`] just before the request leaves, and [`Purchase::pay`] for a
    /// verified answer. An [`Error::Invalid`] that its own signature proves drops the seller.
    async fn buy(&self, purchase: Purchase) -> Result<Delivery, Error>;

    /// Finds out what became of purchases that never ended, and still hold room in `journal`'s
    /// budgets. The router asks when a budget is full.
    async fn recover(&self, _journal: &Journal) -> Result<(), Error> {
        Ok(())
    }

    /// Delivers the payments that it has put off.
    async fn flush(&self) {}

    /// The currency that budgets are in, from the market that decides it.
    fn budget_currency(&self) -> Option<Currency> {
        None
    }

    /// Whether it buys only from sellers whose TEE quote it has verified. When one of a router's
    /// markets does, the router leaves out those that do not.
    fn requires_attestation(&self) -> bool {
        false
    }
}
