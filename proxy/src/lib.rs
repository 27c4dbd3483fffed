//! A local endpoint for OpenAI's and Anthropic's APIs. Any app that takes a base URL becomes a
//! customer that shops, verifies and pays, through a [`Router`](infertab_broker::routing::Router).
//!
//! `routes` lets a request in, and `relay` buys its answer and sends it back. `passthrough` serves
//! the routes that providers speak themselves. `responses` and `messages` turn their APIs into chat
//! completions, with the parts in `translate`.

mod access;
mod aliases;
mod body;
mod messages;
mod models;
mod options;
mod origin;
mod passthrough;
mod refusal;
mod relay;
mod responses;
mod routes;
mod server;
mod state;
mod store;
mod translate;

pub use access::Access;
pub use aliases::Aliases;
pub use options::Options;
pub use origin::parse_origin;
pub use server::{Proxy, StartError};
