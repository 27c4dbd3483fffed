//! Sells inference from a vLLM-compatible engine, and collects the pay on chain.
//!
//! Every sale takes one path. `selling` takes the request, `accounts` admits it and stores its
//! receipt, and `engine` runs it. Later, `chain` turns the vouchers into earnings. Fine-tuning jobs
//! go through `tuning`. Other crates add a [`Door`], and a [`PaymentMethod`] to be paid in another way.
//!
//! The default features `attestation` and `s3` add quotes from a TEE, and storage in a bucket.

mod accounts;
mod attestation;
mod chain;
pub mod config;
mod engine;
mod error;
mod metrics;
mod provider;
mod selling;
mod tuning;

pub use accounts::{
    Accounts, Status,
    book::{Copied, MarketBook, MarketOrder, back_up_book, move_book},
    history::{DayOfSales, History, Payout},
};
pub use attestation::pccs::Pccs;
pub use chain::claims::{ClaimReport, withdraw};
pub use config::Config;
pub use engine::{engine_models, engine_obstacle, probe_engine};
pub use error::Error;
pub use provider::{Builder, Provider};
pub use selling::{
    door::refusal::Refusal,
    lister::visit,
    outlet::Delivery,
    payment_method::PaymentMethod,
    sales::{Door, Opened, Sales},
};
pub use tuning::PublicStorage;

/// The names that the first release had.
#[doc(hidden)]
pub use self::{
    Accounts as Till, MarketBook as GuestBook, MarketOrder as GuestOrder, PaymentMethod as Tender,
    Sales as Counter,
};
