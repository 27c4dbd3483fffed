//! Typed access to the infertab contracts, over committed ABI and bytecode.
//!
//! [`Chain`] is a connection to one deployment. Every failure, a revert included, comes back as a
//! [`ChainError`] that reads as a sentence. [`Preset`] has the ledgers that anyone can find.
//!
//! [`Rpc`] is the way to any chain, and expects public nodes. `nodes` retries and fails over, `rpc`
//! reads, `transact` sends each [`Intent`] once, and `fate` finds out what became of it.

pub mod abi;
mod broadcast;
mod chain;
mod error;
mod fate;
mod fees;
mod handed_over;
mod jobs;
mod known;
mod nodes;
mod options;
mod outbox;
pub mod platform;
mod revert;
mod rpc;
mod signed;
mod token;
mod transact;
mod views;
mod wallet;

pub use abi::request;
pub use chain::{Chain, Network};
pub use error::{ChainError, root_cause};
pub use fate::{Mined, Slot};
pub use fees::Fees;
pub use jobs::{Job, TuningAccount};
pub use known::{Blueprint, Preset};
pub use nodes::Node;
pub use options::{Gwei, RpcOptions};
pub use outbox::{Intent, Outbox, OutboxStore};
pub use revert::Revert;
pub use rpc::{Head, Rpc};
pub use signed::{AFTER_A_REFUSAL, RESEND_EVERY};
pub use transact::Sending;
pub use views::{Funds, GrantState, Standing, Statement, SubAccount};
pub use wallet::{SignerWallet, Wallet};
