//! Buying and selling on Nostr, in four protocols: [`nip105`], [`nip174`], [`dvmcp`] and [`d4`].
//!
//! A [`Seller`] is a door of a provider. A [`Buyer`] holds the relays and the wallet that each
//! protocol's market needs. Lightning is reached through [Nostr Wallet Connect](lightning::Wallet).

mod buyer;
pub mod config;
pub mod d4;
pub mod dev;
pub mod dvmcp;
mod error;
pub mod event;
pub mod lightning;
pub mod nip105;
pub mod nip173;
pub mod nip174;
pub mod relay;
mod schema;
mod seller;
mod withdrawal;

pub use buyer::{Buyer, OpenPayment, Options};
pub use error::Error;
pub use nostr::{
    event::EventId,
    key::{Keys, PublicKey},
};
pub use seller::{Seller, Shortfall, Takings, check_wallet};
pub use withdrawal::Withdrawn;
