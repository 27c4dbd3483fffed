//! Sells inference from a vLLM-compatible engine, and collects the pay on chain.
//!
//! Every sale takes one path: a `door` hands the request to `sale`, which goes through `admit`,
//! `engine` and `meter` and writes a receipt to the `book`. Later, `claims` turns the vouchers in
//! the book into earnings. Fine-tuning jobs go through `tuning`. Other crates add a [`Door`], and
//! a [`Tender`] to be paid in another way.

mod account;
mod admit;
mod agent;
mod book;
mod claims;
pub mod config;
mod counter;
mod door;
mod engine;
mod error;
mod listing;
mod meter;
mod metrics;
mod outlet;
mod pccs;
mod process;
mod provider;
mod sale;
mod sender;
mod shop;
mod tally;
mod till;
mod tuning;
mod upkeep;
mod watch;
mod window;

pub use book::{GuestBook, GuestOrder};
pub use claims::{ClaimReport, withdraw};
pub use config::Config;
pub use counter::{Counter, Door, Opened, Tender};
pub use door::http::Refusal;
pub use engine::probe_engine;
pub use error::Error;
pub use outlet::Delivery;
pub use pccs::Pccs;
pub use provider::{Builder, Provider};
pub use till::{Status, Till};
