//! What is on offer.

use infertab_protocol::{Amount, Bounds, Offer, Route, tuning::JobId};
use serde::Serialize;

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
    /// The Nostr key that a provider on the ledger has signed for as its own.
    #[serde(rename = "nostrKey", skip_serializing_if = "Option::is_none")]
    pub nostr_key: Option<String>,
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
            nostr_key: None,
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

/// Where a fine-tuned adapter is served to its owner.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deployment {
    /// The job that made it.
    pub job: JobId,
    /// The market.
    pub market: &'static str,
    /// The provider.
    pub seller: String,
    /// The name of its inference service.
    pub service: String,
}

impl Deployment {
    pub(super) fn is_on(&self, listing: &Listing) -> bool {
        (listing.market, &listing.seller, &listing.offer.name)
            == (self.market, &self.seller, &self.service)
    }
}
