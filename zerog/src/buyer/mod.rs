//! A customer of 0G's providers.

mod answer;
mod deliverable;
mod funding;
mod inference;
mod keys;
mod ledger;
mod models;
mod pace;
mod quote;
mod refusal;
mod replay;
mod reply;
mod screening;
mod sending;
mod signature;
mod tuning;
mod web;

use std::{collections::HashMap, sync::Arc, time::Duration};

use alloy::signers::local::PrivateKeySigner;
use infertab_bindings::SignerWallet;
use infertab_broker::{
    Budget, Reach, TopUpListener,
    attestation::Policy,
    journal::{Coverage, Journal},
    store::{FileStore, MemoryStore, Store},
    web::Web,
};
use infertab_protocol::{Address, Amount};
pub use keys::ApiKey;
pub use ledger::Statement;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
pub use tuning::{NewTask, Task};
use url::Url;

use self::{models::ModelLists, pace::Pace, screening::Screen};
use crate::{Chain, Error};

/// How a [`Buyer`] is set up. Amounts are in 0G.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The most that top-ups move to one provider, between transfers or retrievals by hand. 0G's
    /// providers ask for 1 above all fees, so it must be more than that. Default: 2.
    pub budget: Amount,
    /// What a top-up adds to the least that is needed. Default: 0.1.
    pub top_up: Amount,
    /// Where providers' URLs may lead. By default, private addresses only on a local chain.
    pub reach: Option<Reach>,
    /// What the quote of a provider that claims a TEE must show. `None` checks no quote.
    pub quotes: Option<Policy>,
    /// Whether a provider that claims no TEE is refused.
    pub require_attestation: bool,
    /// What a provider must sign. Default: the answer, since 0G's provider signs a request only
    /// after it has rewritten it. [`Coverage::of`] a bill's proof says what it did sign.
    pub require_signed: Coverage,
    /// How long an answer's signature is asked for. Default: 7 seconds.
    pub signature_wait: Duration,
    /// Where Intel's documents about a machine are fetched, unless the provider gives them.
    pub pccs: Option<Url>,
    /// Where transactions are remembered until they are mined. Without one, a top-up that is
    /// waiting when the process ends can be made again by the next.
    pub store: Option<FileStore>,
    /// Hears of each top-up.
    pub on_top_up: TopUpListener,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            budget: Amount::COIN * 2,
            top_up: Budget::default().top_up,
            reach: None,
            quotes: Some(Policy::default()),
            require_attestation: false,
            require_signed: Coverage::Answer,
            signature_wait: Duration::from_secs(7),
            pccs: "https://pccs.phala.network".parse().ok(),
            store: None,
            on_top_up: TopUpListener::default(),
        }
    }
}

/// A wallet on 0G. It is cheap to clone.
#[derive(Clone)]
pub struct Buyer(Arc<Parts>);

struct Parts {
    chain: Chain,
    wallet: SignerWallet<PrivateKeySigner>,
    journal: Journal,
    store: Box<dyn Store>,
    options: Options,
    web: Web,
    /// Held during a top-up, so that requests that arrive together make one.
    funding: Mutex<()>,
    /// When each signer's quote was last verified.
    attested: Mutex<HashMap<Address, u64>>,
    model_lists: ModelLists,
    paces: std::sync::Mutex<HashMap<Address, Arc<Pace>>>,
    screen: Screen,
}

/// What this device remembers of one provider.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Dealings {
    /// By top-ups, since the last transfer or retrieval by hand.
    moved: Amount,
    /// What the answers since then cost.
    fees: Amount,
    /// What those before cost.
    earlier_fees: Amount,
    /// The generation and id of each API key made.
    keys: Vec<(u64, u8)>,
}

impl Buyer {
    /// What is spent goes into `journal`. Models are encrypted to the wallet's own key, so it must
    /// be one in memory.
    pub fn new(
        chain: Chain,
        key: PrivateKeySigner,
        journal: Journal,
        options: Options,
    ) -> Result<Self, Error> {
        let reach = options.reach.unwrap_or(Reach::usual_on(&chain.rpc));
        let web = Web::new(reach, Duration::from_secs(900))?;
        let store: Box<dyn Store> = match options.store.clone() {
            Some(files) => Box::new(files),
            None => Box::new(MemoryStore::default()),
        };
        Ok(Self(Arc::new(Parts {
            store,
            chain,
            wallet: SignerWallet(key),
            journal,
            screen: Screen::new(options.require_signed),
            options,
            web,
            funding: Mutex::default(),
            attested: Mutex::default(),
            model_lists: ModelLists::default(),
            paces: Default::default(),
        })))
    }

    /// The wallet's address.
    pub fn user(&self) -> Address {
        self.0.wallet.0.address()
    }

    /// The contracts.
    pub fn chain(&self) -> &Chain {
        &self.0.chain
    }

    async fn dealings<T: Send + 'static>(
        &self,
        provider: Address,
        change: impl FnOnce(&mut Dealings) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let Chain { rpc, network, .. } = &self.0.chain;
        let name =
            format!("0g {} {} {} {provider}", rpc.chain_id(), network.inference, self.user());
        Ok(self.0.journal.note(name, change).await?)
    }
}
