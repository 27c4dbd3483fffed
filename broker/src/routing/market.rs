//! The seam between the router and the places where inference is sold.

use futures::stream::BoxStream;
use infertab_protocol::{Amount, Bounds, ModelCard, Offer, Route};
use serde::Serialize;

use super::Purchase;
use crate::{Error, journal::Journal};

/// One service of one seller. Every string but `market` and `currency` is a stranger's text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Listing {
    /// Where it is sold.
    pub market: &'static str,
    /// Who sells it: an address or a public key.
    #[serde(rename = "provider")]
    pub seller: String,
    /// What its prices are in.
    pub currency: String,
    /// What each request costs beside its tokens.
    pub flat_price: Amount,
    /// Whether it takes chat completions alone.
    #[serde(skip)]
    pub chat_only: bool,
    /// Whether anyone can read its prompts and answers. It is used only when its market is named.
    pub public: bool,
    /// The model, its prices per token and its URL.
    #[serde(flatten)]
    pub offer: Offer,
}

impl Listing {
    /// A listing that charges by the token alone.
    pub fn new(market: &'static str, seller: String, currency: String, offer: Offer) -> Self {
        Self {
            market,
            seller,
            currency,
            flat_price: Amount::ZERO,
            chat_only: false,
            public: false,
            offer,
        }
    }

    /// The most that a request within `bounds` can cost, in the listing's currency.
    pub fn cost(&self, bounds: Bounds) -> Amount {
        self.flat_price + bounds.cost(&self.offer.prices)
    }

    pub(super) fn is_same_service(&self, other: &Self) -> bool {
        (self.market, &self.seller, &self.offer.name)
            == (other.market, &other.seller, &other.offer.name)
    }

    /// Whether it takes requests on `route`.
    pub fn serves(&self, route: Route) -> bool {
        match self.offer.service_type.as_str() {
            "chatbot" => !self.chat_only || route == Route::Chat,
            "embedding" => route == Route::Embedding,
            _ => false,
        }
    }
}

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

    /// Asks, for free, whether the service could take a request. [`Error::Transport`] means that
    /// the seller is gone, along with any request that it has.
    async fn probe(&self, listing: &Listing) -> Result<(), Error>;

    /// What the seller says about its model beyond the listing. It is asked before each purchase,
    /// so a market that must fetch it keeps it for a while.
    async fn card(&self, _listing: &Listing) -> Result<ModelCard, Error> {
        Ok(ModelCard::default())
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

    /// Whether it buys only from sellers whose TEE quote it has verified. When one of a router's
    /// markets does, the router leaves out those that do not.
    fn requires_attestation(&self) -> bool {
        false
    }
}
