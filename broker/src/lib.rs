//! Buy AI inference from strangers on a prepaid on-chain tab. Nobody can take more than you signed
//! for, and every answer comes with a receipt bound to its content.
//!
//! ```no_run
//! use infertab_broker::{Broker, Network, openai::types::chat::*};
//!
//! # async fn run(network: Network, signer: alloy::signers::local::PrivateKeySigner)
//! # -> Result<(), Box<dyn std::error::Error>> {
//! let broker = Broker::builder(network).signer(signer).connect().await?;
//! broker.ledger().add("0.5".parse()?).await?;
//!
//! let service = broker.inference().services().await?.remove(0);
//! let client = broker.inference().client(service.provider, &service.offer.name).await?;
//! let request = CreateChatCompletionRequestArgs::default()
//!     .model(client.model())
//!     .messages([ChatCompletionRequestUserMessage::from("What is 2+2?").into()])
//!     .build()?;
//! let paid = client.chat(request).await?;
//! println!("{:?} cost {}", paid.response.choices[0].message.content, paid.receipt.fee);
//! # Ok(())
//! # }
//! ```
//!
//! To send requests with a client of your own, see [`Inference::request_headers`]. Fine-tuning
//! is in [`tuning`]. All but the managed client and what uses files builds for wasm32. The
//! `routing` feature adds choosing a provider by model name, a journal of spending, recounting
//! tokens, and evidence for model audits. The default `attestation` feature checks TEE quotes.

pub mod attestation;
#[cfg(feature = "routing")]
mod audit;
mod background;
mod broker;
mod budget;
#[cfg(not(target_arch = "wasm32"))]
mod client;
mod endpoint;
mod error;
#[cfg(feature = "routing")]
pub mod evidence;
#[cfg(target_arch = "wasm32")]
mod fetch;
mod inference;
#[cfg(feature = "routing")]
pub mod journal;
mod lag;
mod ledger;
#[cfg(not(target_arch = "wasm32"))]
mod outbound;
#[cfg(feature = "routing")]
pub mod routing;
mod shared;
pub mod store;
mod tab;
mod ticket;
mod top_up;
pub mod tuning;
mod verify;
pub mod web;

#[cfg(not(target_arch = "wasm32"))]
pub use async_openai as openai;
#[cfg(feature = "routing")]
pub use audit::{Audit, TokenizerError};
pub use broker::{Broker, Builder};
pub use budget::Budget;
#[cfg(not(target_arch = "wasm32"))]
pub use client::{Client, Paid, PaidStream};
pub use error::Error;
pub use inference::{
    Departure, Events, GrantSummary, HeaderOptions, Headers, Inference, Metadata, Reply,
    Settlement, Verdict,
};
pub use infertab_bindings::{
    Chain, ChainError, Funds, Gwei, Network, Preset, Revert, RpcOptions, Statement, SubAccount,
    Wallet,
};
pub use infertab_protocol::{
    Address, Amount, ChatId, Currency, Fault, FaultCode, Outcome, Prices, Receipt, Route, Service,
    Usage, relay::RelayFees,
};
pub use lag::Lag;
pub use ledger::Ledger;
#[cfg(not(target_arch = "wasm32"))]
pub use outbound::Reach;
pub use top_up::{TopUp, TopUpListener};
pub use tuning::{FineTuning, TuningError};
pub use verify::Invalid;
