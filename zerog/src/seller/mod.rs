//! A provider's door onto 0G.

mod about;
mod account;
mod body;
mod book;
mod config;
mod door;
mod refusal;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use alloy::signers::local::PrivateKeySigner;
use book::Round;
pub use book::SellerBook;
pub use config::Config;
use futures::FutureExt;
use infertab_bindings::Wallet;
use infertab_provider::{Door, Opened, Sales};
use tokio::{sync::Semaphore, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{Error, Kind, proof::RESPONSE_KEY};

/// Anyone can sign a token, and each one costs a read of the chain.
const READS_AT_ONCE: usize = 64;
const ACKNOWLEDGEMENT_POLL: Duration = Duration::from_secs(60);

/// Sells one of a provider's services on 0G. Give it to
/// [`Builder::door`](infertab_provider::Builder::door).
pub struct Seller {
    config: Config,
    wallet: Arc<dyn Wallet>,
}

struct SellerState {
    book: SellerBook,
    sales: Sales,
    wallet: Arc<dyn Wallet>,
    signer: PrivateKeySigner,
    /// Without 0G's acknowledgement of the signer, no fee can be settled.
    acknowledged: AtomicBool,
    reads: Semaphore,
}

impl Seller {
    /// `wallet` is the provider's own. It stakes, settles and is paid.
    pub fn new(config: Config, wallet: Arc<dyn Wallet>) -> Self {
        Self { config, wallet }
    }

    async fn start(self, sales: Sales, stop: CancellationToken) -> Result<Opened, Error> {
        let (book, signer) = (
            SellerBook::open(sales.accounts(), self.config).await?,
            book::signer_from(sales.signer()),
        );
        let longest = Duration::from_secs(book.chain.lock_time(Kind::Inference).await? / 4);
        let interval = Duration::from_secs(book.config.settle_seconds.get().into()).min(longest);
        let state = Arc::new(SellerState {
            book,
            sales,
            wallet: self.wallet,
            signer,
            acknowledged: false.into(),
            reads: Semaphore::new(READS_AT_ONCE),
        });
        let is_withheld = state.is_withheld();
        if !is_withheld {
            state.list().await?;
        }
        let routes = door::routes().with_state(state.clone());
        let work = async move {
            let settling = async {
                loop {
                    sleep(interval).await;
                    state.settle(Round::Routine).await;
                }
            };
            let watching = async {
                while is_withheld && state.is_withheld() {
                    sleep(Duration::from_secs(1)).await;
                }
                while is_withheld && let Err(error) = state.list().await {
                    tracing::error!("cannot list on 0G: {error}");
                    sleep(ACKNOWLEDGEMENT_POLL).await;
                }
                loop {
                    sleep(ACKNOWLEDGEMENT_POLL).await;
                    state.read_acknowledgement().await.ok();
                }
            };
            stop.run_until_cancelled(futures::future::join(settling, watching)).await;
            state.settle(Round::Last).await;
        };
        Ok(Opened { routes, headers: &[RESPONSE_KEY], work: work.boxed() })
    }
}

impl SellerState {
    /// What no buyer could use is not listed on 0G either, and nothing is staked for it.
    fn is_withheld(&self) -> bool {
        self.sales.is_withheld(&self.book.config.service)
    }

    async fn list(&self) -> Result<(), Error> {
        // A changed listing loses its acknowledgement, and with it the right to settle.
        self.settle(Round::Last).await;
        let signer = self.signer.address();
        let acknowledged = self.book.list(&*self.wallet, &self.sales, signer).await?;
        self.acknowledged.store(acknowledged, Relaxed);
        if !acknowledged {
            tracing::warn!(%signer, "nothing is sold on 0G until its contract's owner acknowledges this signer");
        }
        Ok(())
    }

    async fn read_acknowledgement(&self) -> Result<bool, Error> {
        let acknowledged = match self.book.chain.service(self.wallet.address()).await {
            Err(Error::NoService(_)) => false,
            service => service
                .map(|service| service.acknowledged && service.signer == self.signer.address())?,
        };
        self.acknowledged.store(acknowledged, Relaxed);
        Ok(acknowledged)
    }

    async fn settle(&self, round: Round) {
        let settled = self
            .book
            .records
            .exclusively("settling", self.book.settle(&*self.wallet, &self.signer, round))
            .await;
        match settled.map_err(Error::from).and_then(Option::transpose) {
            Ok(Some(settled)) if settled.refused > 0 => {
                tracing::warn!(amount = %settled.amount, refused = settled.refused, "0G refused some settlements")
            }
            Ok(Some(settled)) if !settled.amount.is_zero() => {
                tracing::info!(amount = %settled.amount, "settled on 0G")
            }
            Ok(_) => {}
            Err(error) => tracing::warn!("cannot settle on 0G: {error}"),
        }
    }
}

#[async_trait::async_trait]
impl Door for Seller {
    async fn open(
        self: Box<Self>,
        sales: Sales,
        stop: CancellationToken,
    ) -> Result<Opened, infertab_provider::Error> {
        self.start(sales, stop)
            .await
            .map_err(|error| infertab_provider::Error::Door(format!("0G: {error}")))
    }
}
