//! Typed access to the infertab contracts, over committed ABI and bytecode.
//!
//! [`Chain`] is a connection to one deployment. Every failure, a revert included, comes back as a
//! [`ChainError`] that reads as a sentence.

pub mod abi;
mod chain;
mod error;
mod jobs;
pub mod platform;
mod revert;
mod rpc;
mod views;
mod wallet;

pub use chain::{Chain, Network};
pub use error::{ChainError, root_cause};
pub use jobs::{Job, TuningAccount};
pub use revert::Revert;
pub use rpc::{Fees, Head, Mined, Rpc};
pub use views::{Funds, GrantState, Standing, Statement, SubAccount};
pub use wallet::{SignerWallet, Wallet};
