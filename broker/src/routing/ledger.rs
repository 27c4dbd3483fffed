//! infertab's own ledger, as a market.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all};
use infertab_protocol::{
    Address, Currency, Domain, ModelCard, Offer, RequestError, Service, SignedStatement,
    tuning::{JobId, Stage},
};
use serde::Deserialize;
use tokio::time::{Instant, timeout};

use super::{Carried, Delivery, Deployment, Listing, Market, Purchase};
use crate::{
    Error, FineTuning, Inference, Reply, TuningError, inference::SendOptions, journal::Journal,
    tuning::Job,
};

/// The name of the market on infertab's own ledger.
pub const LEDGER: &str = "infertab";
/// Only so many of the newest jobs are listed as adapters. An older one can still be asked.
const MOST_JOBS: usize = 64;
const DEPLOYMENT_TIME: Duration = Duration::from_secs(4);

/// The name of a chain's coin: the chain's CAIP-2 id.
pub fn currency_of_chain(chain_id: u64) -> String {
    Currency::of_chain(chain_id).id().into()
}

fn send_options(purchase: &Purchase, listed: &Offer) -> SendOptions {
    SendOptions {
        log: Some(Arc::new(purchase.clone())),
        listed: Some(Arc::new(listed.clone())),
        flow: purchase.flow(),
        has_fallback: purchase.has_fallback(),
        most_top_up: purchase.room(),
        most_bytes: purchase.most_bytes(),
        carried: false,
    }
}

impl Inference {
    /// Every service on the chain, as read no earlier than `since`.
    pub async fn services_since(&self, since: Instant) -> Result<Vec<Service>, Error> {
        self.0.services.since(since, self.services()).await
    }

    /// Signs for `body`, on the service that is listed on chain as `offer`.
    pub async fn carry(
        &self,
        purchase: &Purchase,
        provider: Address,
        offer: &Offer,
        body: &[u8],
    ) -> Result<Carried, Error> {
        let send_options = send_options(purchase, offer);
        Carried::sign(self, provider, &offer.name, purchase.route(), body, send_options).await
    }
}

#[async_trait::async_trait]
impl Market for Inference {
    async fn listings(&self) -> Result<Vec<Listing>, Error> {
        self.listings_since(Instant::now()).await
    }

    async fn listings_since(&self, since: Instant) -> Result<Vec<Listing>, Error> {
        let currency = self.0.chain.currency().id();
        let services = self.services_since(since).await?.into_iter();
        Ok(services
            .map(|service| {
                Listing::new(LEDGER, service.provider.to_string(), currency.into(), service.offer)
            })
            .collect())
    }

    async fn deployments(&self, job: Option<JobId>) -> Result<Vec<Deployment>, Error> {
        let (chain, tuning, user) = (&self.0.chain, FineTuning(self.0.clone()), self.0.user()?);
        let jobs = match job {
            Some(id) => vec![chain.job(id).await?],
            None => chain.jobs_of(user).await?,
        };
        let paid = jobs.iter().rev().filter(|job| job.user == user && job.stage == Stage::Paid);
        let ask = async |job: &Job| {
            let silent = |_| Error::Market {
                code: "provider_unreachable",
                message: format!("the provider of {} does not reply", job.id),
            };
            let service = match timeout(DEPLOYMENT_TIME, tuning.progress(job.id, u64::MAX))
                .await
                .map_err(silent)?
            {
                Err(TuningError::Broker(error)) if !matches!(&error, Error::Refused(it) if it.status == 404) =>
                {
                    return Err(error);
                }
                progress => progress.ok().and_then(|progress| progress.deployed_on),
            };
            Ok(service.map(|service| Deployment {
                job: job.id,
                market: LEDGER,
                seller: job.provider.to_string(),
                service,
            }))
        };
        let found = join_all(paid.take(MOST_JOBS).map(ask).collect::<Vec<_>>()).await.into_iter();
        found.filter(|found| job.is_some() || found.is_ok()).filter_map(Result::transpose).collect()
    }

    async fn probe(&self, listing: &Listing) -> Result<(), Error> {
        let provider = listing.seller.parse().map_err(|_| Error::Relisted)?;
        self.0.endpoint(&listing.offer.url)?.ready(provider).await
    }

    async fn card(&self, listing: &Listing) -> Result<ModelCard, Error> {
        let provider = listing.seller.parse().map_err(|_| Error::Relisted)?;
        Inference::card(self, provider, &self.0.endpoint(&listing.offer.url)?).await
    }

    async fn statement(&self, listing: &Listing) -> Result<Option<SignedStatement>, Error> {
        let (provider, Offer { name, model, url, .. }) =
            (listing.seller.parse().map_err(|_| Error::Relisted)?, &listing.offer);
        let list = self.0.endpoint(url)?.models().await?;
        let Ok(statement) = SignedStatement::deserialize(&list["data"][0]["statement"]) else {
            return Ok(None);
        };
        let signer = self.0.chain.service(provider, name).await?.signer;
        Ok(Some(statement)
            .filter(|it| it.is_about(self.0.chain.domain(), signer, (provider, name, model))))
    }

    fn receipt_domain(&self) -> Option<Domain> {
        Some(*self.0.chain.domain())
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, Error> {
        let Listing { seller, offer, .. } = purchase.listing();
        let provider: Address = seller.parse().map_err(|_| Error::Relisted)?;
        let send_options = send_options(&purchase, offer);
        let body = purchase.parsed().ok_or(RequestError::NotAnObject)?;
        Ok(match self.run(provider, &offer.name, body, send_options).await? {
            Reply::Whole { body, .. } => Delivery::Whole(body),
            Reply::Stream(events, _) => {
                let chunks = futures::stream::try_unfold(events, async |mut events| {
                    Ok(events.next().await?.map(|chunk| (chunk, events)))
                });
                Delivery::Stream(chunks.boxed())
            }
        })
    }

    async fn recover(&self, journal: &Journal) -> Result<(), Error> {
        let (held, send_options) =
            (journal.held()?, SendOptions::new(Some(Arc::new(journal.clone()))));
        let asked =
            held.iter().map(|(provider, ids)| self.recover_among(*provider, ids, &send_options));
        join_all(asked).await.into_iter().collect()
    }

    async fn flush(&self) {
        Inference::flush(self).await
    }

    fn budget_currency(&self) -> Option<Currency> {
        Some(self.0.chain.currency().clone())
    }

    fn requires_attestation(&self) -> bool {
        self.0.vetting.is_some()
    }
}
