//! 0G Storage, a network that keeps files for a fee and hands them to anyone who knows their root.
//!
//! An indexer names the nodes, each of which holds one shard: every n-th segment of 256 KiB. A file
//! is paid for once, on the Flow contract. **Whatever is stored there is public**, so see [`Lock`].
//!
//! ```no_run
//! use infertab_zerog::storage::{FRAGMENT_SIZE, Payer, Plan, Storage};
//! # use std::{fs::File, path::Path};
//!
//! # async fn run(payer: Payer) -> Result<(), Box<dyn std::error::Error>> {
//! let indexer = Storage::indexer_of(16602).ok_or("it is not a chain of 0G")?;
//! let storage = Storage::new(indexer, infertab_broker::Reach::Public)?;
//! let plan = Plan::of(File::open("weights.bin")?, FRAGMENT_SIZE).await?;
//! storage.upload(&plan, &payer, |_| {}).await?;
//! storage.download(&plan.roots(), Some(plan.size()), Path::new("copy.bin"), |_, _| {}).await?;
//! # Ok(())
//! # }
//! ```

mod download;
mod flow;
mod lock;
mod nodes;
mod plan;
mod selling;
mod upload;

use std::time::Duration;

use alloy::primitives::address;
pub use flow::Payer;
use infertab_broker::{Reach, web::Web};
use infertab_protocol::{Address, Amount};
pub use lock::Lock;
pub use plan::{FRAGMENT_SIZE, Plan};
pub use selling::{ProviderStorage, StorageConfig};
use url::Url;

use crate::Error;

/// The most that an upload costs unless its [`Payer`] says otherwise, in 0G.
pub const FEE_LIMIT: Amount = Amount::COIN;
const SILENCE: Duration = Duration::from_secs(120);

/// The chain, indexer and Flow contract of the "turbo" networks, which 0G's providers use.
const KNOWN: [(u64, &str, Address); 2] = [
    (
        16661,
        "https://indexer-storage-turbo.0g.ai",
        address!("0x62D4144dB0F0a6fBBaeb6296c785C71B3D57C526"),
    ),
    (
        16602,
        "https://indexer-storage-testnet-turbo.0g.ai",
        address!("0x22E03a6A89B950F1c82ec5e74F8eCa321a105296"),
    ),
];

/// One storage network. It is cheap to clone.
#[derive(Clone)]
pub struct Storage {
    indexer: Url,
    /// For the indexer, which the user has chosen.
    own: Web,
    /// For the nodes, whose URLs are a stranger's.
    guarded: Web,
    /// Without it, the nodes say where the fee goes.
    flow: Option<Address>,
    patience: Duration,
}

impl Storage {
    /// The network of an indexer. `reach` says where its nodes may be.
    pub fn new(indexer: Url, reach: Reach) -> Result<Self, Error> {
        let flow = KNOWN.iter().find(|(_, url, _)| url.parse().as_ref() == Ok(&indexer));
        Ok(Self {
            own: Web::new(Reach::Anywhere, SILENCE)?,
            guarded: Web::new(reach, SILENCE)?,
            flow: flow.map(|(.., flow)| *flow),
            patience: Duration::from_secs(300),
            indexer,
        })
    }

    /// The indexer that 0G's providers use on its mainnet or its testnet.
    pub fn indexer_of(chain_id: u64) -> Option<Url> {
        KNOWN.iter().find(|(chain, ..)| *chain == chain_id)?.1.parse().ok()
    }

    /// How long a node gets to notice a payment, and to finish a file. Default: five minutes.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }
}

fn failure(reason: impl Into<String>) -> Error {
    Error::Storage(reason.into())
}
