//! A local OpenAI endpoint. Any app that takes a base URL becomes a customer that shops, verifies
//! and pays, through a [`Router`](infertab_broker::routing::Router).

mod access;
mod refusal;
mod routes;
mod server;

pub use access::{Access, parse_origin};
pub use server::{Proxy, StartError};
