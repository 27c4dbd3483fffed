//! Buying and selling on the 0G Compute network, through its own contracts and routes.
//!
//! A [`Chain`] lists services without a wallet. A [`Buyer`] keeps a ledger, makes API keys, orders
//! fine-tuning, and is a [`Market`](infertab_broker::routing::Market) for a router. A [`Seller`] is
//! a door of a provider. [`storage`] is 0G Storage. Read [`WARNING`] before you move money.
//!
//! ```no_run
//! use infertab_broker::{Route, journal::Journal, routing::{Router, Rules}};
//! use infertab_zerog::{Buyer, Chain, Network, Options};
//!
//! # async fn run(key: alloy::signers::local::PrivateKeySigner) -> Result<(), Box<dyn std::error::Error>> {
//! let (chain, journal) = (Chain::connect(&Network::testnet()).await?, Journal::open("journal.db").await?);
//! let buyer = Buyer::new(chain, key, journal.clone(), Options::default())?;
//! buyer.deposit("3".parse()?).await?;
//! let router = Router::builder(journal, Rules::default()).market(buyer).build();
//! let body = br#"{"model": "a-listed-model", "messages": [{"role": "user", "content": "Hi"}]}"#;
//! let routed = router.send(Route::Chat, body, None).await?;
//! # Ok(())
//! # }
//! ```

mod abi;
mod blocking;
mod buyer;
mod chain;
mod error;
mod model;
mod network;
mod proof;
mod report_data;
mod sealed;
mod seller;
mod service;
pub mod storage;
mod tariff;
mod token;

pub use buyer::{ApiKey, Buyer, NewTask, Options, Statement, Task};
pub use chain::{Chain, Kind, SubAccount};
pub use error::Error;
pub use network::Network;
pub use proof::Proof;
#[doc(hidden)]
pub use seller::SellerBook as Till;
pub use seller::{Config, Seller, SellerBook};
pub use service::{Service, TuningService, is_main_model};

/// The market's name.
pub const MARKET: &str = "0g";

/// The `verifiability` in the listing of a service that never signs its answers.
pub const UNSIGNED: &str = "unsigned";

/// What every user must know.
pub const WARNING: &str = "On 0G, a provider can take all that is in its sub-account, at any time. You sign nothing that limits it, and a pending refund is not safe either. Keep sub-accounts small.";
