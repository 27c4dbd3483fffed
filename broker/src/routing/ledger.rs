//! infertab's own ledger, as a market.

use std::sync::Arc;

use futures::StreamExt;
use infertab_protocol::{Address, Answer, Offer, Payment, SignedReceipt};
use serde::de::IgnoredAny;

use super::{Delivery, Listing, Market, Purchase};
use crate::{
    Error, HeaderOptions, Headers, Inference, Reply,
    inference::{Errand, Prompt},
    ticket::State,
    verify::Evidence,
};

/// The name of the market on infertab's own ledger.
pub const LEDGER: &str = "infertab";

/// The name of a chain's coin: the chain's CAIP-2 id.
pub fn currency_of_chain(chain_id: u64) -> String {
    format!("eip155:{chain_id}")
}

fn errand(purchase: &Purchase, listed: &Offer) -> Errand {
    Errand {
        witness: Some(Arc::new(purchase.clone())),
        listed: Some(Arc::new(listed.clone())),
        has_fallback: purchase.has_fallback(),
        most_top_up: purchase.room(),
        most_bytes: purchase.most_bytes(),
        carried: false,
    }
}

/// A request on the ledger that another protocol than HTTP carries. It must end in
/// [`accept`](Self::accept) or [`fail`](Self::fail).
#[must_use]
pub struct Carried {
    inference: Inference,
    provider: Address,
    headers: Headers,
    errand: Errand,
}

impl Inference {
    /// Signs for `body`, on the service that is listed on chain as `offer`.
    pub async fn carry(
        &self,
        purchase: &Purchase,
        provider: Address,
        offer: &Offer,
        body: &[u8],
    ) -> Result<Carried, Error> {
        let errand = Errand { carried: true, ..errand(purchase, offer) };
        let prompt = Prompt::Body(purchase.route(), body);
        let issued =
            self.issue(provider, &offer.name, prompt, HeaderOptions::default(), &errand).await?;
        Ok(Carried { inference: self.clone(), provider, headers: issued.headers, errand })
    }
}

impl Carried {
    /// The billing header's value.
    pub fn header(&self) -> &str {
        self.headers.iter().next().map_or("", |(_, value)| value)
    }

    /// Checks the whole answer against its receipt, and returns the payment to hand over.
    pub async fn accept(
        self,
        answer: &Answer,
        receipt: Option<SignedReceipt>,
    ) -> Result<Payment, Error> {
        let (id, evidence) = (self.headers.chat_id(), Evidence::Whole(answer, None));
        Ok(self.inference.accept(self.provider, id, receipt, evidence, &self.errand).await?.1)
    }

    /// Ends the request unpaid, which frees its advance for the next.
    pub async fn fail(self) -> Result<(), Error> {
        self.inference.close(self.provider, self.headers.chat_id(), State::Unpaid).await
    }
}

#[async_trait::async_trait]
impl Market for Inference {
    async fn listings(&self) -> Result<Vec<Listing>, Error> {
        let currency = currency_of_chain(self.0.chain.domain().chain_id());
        let services = self.services().await?.into_iter();
        Ok(services
            .map(|service| {
                Listing::new(LEDGER, service.provider.to_string(), currency.clone(), service.offer)
            })
            .collect())
    }

    async fn probe(&self, listing: &Listing) -> Result<(), Error> {
        let endpoint = self.0.endpoint(&listing.offer.url)?;
        endpoint.json::<IgnoredAny>(endpoint.get("ready")).await.map(drop)
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, Error> {
        let Listing { seller, offer, .. } = purchase.listing();
        let provider: Address = seller.parse().map_err(|_| Error::Relisted)?;
        let errand = errand(&purchase, offer);
        Ok(
            match self.run(provider, &offer.name, purchase.route(), purchase.body(), errand).await?
            {
                Reply::Whole { body, .. } => Delivery::Whole(body),
                Reply::Stream(events, _) => {
                    let chunks = futures::stream::try_unfold(events, async |mut events| {
                        Ok(events.next().await?.map(|chunk| (chunk, events)))
                    });
                    Delivery::Stream(chunks.boxed())
                }
            },
        )
    }

    fn requires_attestation(&self) -> bool {
        self.0.vetting.is_some()
    }
}
