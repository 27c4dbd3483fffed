//! What infertab buyers and sellers agree on. This crate does no I/O.
//!
//! A wallet signs a [`Grant`] for a device key. The device signs a [`Voucher`] for each request
//! and sends both in a [`BillingHeader`]. The provider answers with a [`SignedReceipt`].
//! Fine-tuning has its own messages, in [`tuning`].

mod address;
mod amount;
mod answer;
mod assembly;
pub mod attestation;
mod card;
pub mod chains;
mod clock;
mod currency;
mod evidence;
mod fault;
pub mod flow;
pub mod form;
mod grant;
mod header;
pub mod packed;
mod pricing;
mod proof;
mod receipt;
pub mod relay;
mod request;
mod service;
mod signing;
pub mod sse;
mod statement;
pub mod storage;
pub mod text;
pub mod tuning;
mod voucher;
mod wire;

pub use address::{AddressError, parse_address};
pub use alloy_primitives::{Address, B256, keccak256};
pub use amount::{Amount, AmountError, Coins, PerMillion};
pub use answer::{Answer, Transcript};
pub use assembly::Assembly;
pub use card::ModelCard;
pub use clock::{Clock, SystemClock};
pub use currency::Currency;
pub use evidence::{Evidence, EvidenceError, Recorded};
pub use fault::{Fault, FaultCode};
pub use grant::{Grant, SignedGrant};
pub use header::{BILLING_HEADER, BillingHeader, MAX_HEADER_LIFETIME, Payment};
pub use pricing::{Prices, Usage};
pub use proof::{Proof, ProofError};
pub use receipt::{ChatId, Outcome, RECEIPT_HEADER, Receipt, SignedReceipt};
pub use request::{Bounds, Request, RequestError, Route, check_shape};
pub use service::{Offer, Service};
pub use signing::{Domain, Signature, SigningKey};
pub use statement::{ModelStatement, SignedStatement, parse_weights};
pub use voucher::{Terms, Voucher};
pub use wire::WireError;
