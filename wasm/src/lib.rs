//! The broker for JavaScript. The npm package in `package/` wraps it, and nothing else calls it.
//!
//! Results cross the boundary as JSON text, with amounts as strings of the smallest unit. So do
//! failures, as `{"code", "message", ...}`. Amounts come in as text in coins.
#![cfg(target_arch = "wasm32")]

mod core;
mod failure;
mod host;
#[cfg(feature = "full")]
mod policy;
mod send;
mod store;
#[cfg(feature = "full")]
mod tuning;

pub use crate::core::{Core, checksummed, preset};
