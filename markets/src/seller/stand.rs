//! What a running seller's protocols share.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use infertab_broker::Reach;
use infertab_protocol::{Amount, B256, Fault, FaultCode, Prices, Route, SignedReceipt};
use infertab_provider::{Delivery, PaymentMethod, Sales};
use nostr::key::Keys;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::cashier::Cashier;
use crate::{
    Error,
    config::{Config, Offer},
    d4, dvmcp,
    event::{Draft, sha256},
    lightning::Wallet,
    nip174,
    relay::Relays,
};

/// The requests that may be open at once. Each unpaid one keeps the wallet busy.
const MOST_OPEN: usize = 1000;
/// How many requests a minute are told that the seller is busy. A flood gets no reply.
const MOST_EXCUSES: NonZeroU32 = NonZeroU32::new(120).expect("it is not zero");

pub(crate) struct Stand {
    pub(crate) config: Config,
    pub(crate) keys: Keys,
    pub(crate) relays: Relays,
    pub(crate) sales: Sales,
    pub(crate) cashier: Cashier,
    pub(crate) mail: nip174::Mail,
    pub(crate) tools: dvmcp::Tools,
    pub(crate) functions: d4::Functions,
    /// Ends every task. What they leave open is taken up from the book.
    pub(super) tasks: CancellationToken,
    pub(super) excuses: DefaultDirectRateLimiter,
    rate: DefaultDirectRateLimiter,
    places: Arc<Semaphore>,
}

impl Stand {
    pub(super) async fn new(
        config: Config,
        keys: Keys,
        wallet: Option<Wallet>,
        sales: Sales,
    ) -> Result<Arc<Self>, Error> {
        let invoice_lifetime = Duration::from_secs(config.invoice_seconds.into());
        Ok(Arc::new(Self {
            relays: Relays::known_as(config.relays.clone(), &keys),
            cashier: Cashier::new(sales.accounts(), wallet, invoice_lifetime),
            excuses: RateLimiter::direct(Quota::per_minute(MOST_EXCUSES)),
            mail: nip174::Mail::default(),
            tools: dvmcp::Tools::start(&config).await?,
            functions: d4::Functions::define(&config, &keys, &sales).await?,
            tasks: CancellationToken::new(),
            rate: RateLimiter::direct(Quota::per_minute(config.requests_per_minute)),
            places: Semaphore::new(MOST_OPEN).into(),
            config,
            keys,
            sales,
        }))
    }

    /// A place for one more request, within the limits on rate and number.
    pub(crate) fn admit(&self) -> Result<OwnedSemaphorePermit, Fault> {
        let place =
            self.rate.check().ok().and_then(|()| self.places.clone().try_acquire_owned().ok());
        place.ok_or_else(|| {
            let limits = format!(
                "the seller is busy: past the limit of {} requests a minute, or {MOST_OPEN} at once. Try again shortly",
                self.config.requests_per_minute
            );
            Fault::new(FaultCode::TooManyRequests, limits)
        })
    }

    pub(crate) fn spawn<F>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let (task, end) = (Box::pin(task(self.clone())), self.tasks.clone());
        tokio::spawn(async move {
            match end.run_until_cancelled(task).await {
                Some(Err(error @ (Error::Request(_) | Error::Peer(_)))) => {
                    tracing::debug!("{error}")
                }
                Some(Err(error)) => tracing::warn!("a Nostr request is unanswered: {error}"),
                _ => {}
            }
        });
    }

    pub(crate) async fn say(&self, draft: Draft) -> Result<(), Error> {
        self.relays.publish(&draft.sign(&self.keys)).await
    }

    /// For what nobody has paid for.
    pub(crate) async fn mention(&self, draft: Draft) -> Result<(), Error> {
        self.relays.publish_spare(&draft.sign(&self.keys)).await
    }

    /// Where a customer's URLs may lead.
    pub(crate) fn reach(&self) -> Reach {
        Reach::usual_on(self.sales.accounts().chain().rpc())
    }

    /// The model of an offer, and its default output limit.
    pub(crate) fn model(&self, offer: &Offer) -> (&str, u32) {
        self.sales
            .offer(&offer.service)
            .map_or(("", 0), |listed| (&listed.model, listed.default_max_tokens))
    }

    /// Runs a request that the cashier has been paid for, or that is free.
    pub(crate) async fn serve(
        &self,
        order: &str,
        service: &str,
        route: Route,
        body: String,
    ) -> Result<Delivery, Fault> {
        Box::pin(self.sales.sell(service, route, body.into(), Arc::new(Prepaid(sha256(order)))))
            .await
    }

    /// The same, for a request that asks for no stream.
    pub(crate) async fn serve_whole(
        &self,
        order: &str,
        service: &str,
        route: Route,
        body: String,
    ) -> Result<(String, Box<SignedReceipt>), Fault> {
        match self.serve(order, service, route, body).await? {
            Delivery::Whole(body, receipt) => Ok((body, receipt)),
            Delivery::Stream(_) => {
                Err(Fault::new(FaultCode::InvalidRequest, "this protocol has no streams"))
            }
        }
    }
}

/// The cashier records the start and the end, and the quote is the price.
struct Prepaid(B256);

#[async_trait::async_trait]
impl PaymentMethod for Prepaid {
    fn id(&self) -> B256 {
        self.0
    }

    fn prices(&self) -> Prices {
        Prices { input: Amount::ZERO, cached_input: Amount::ZERO, output: Amount::ZERO }
    }
}
