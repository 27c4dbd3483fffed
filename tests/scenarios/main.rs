//! End-to-end scenarios on anvil. They share one binary, which keeps the build short.
#![allow(clippy::unwrap_used)]

mod billing;
mod budget;
mod cli;
mod cli_wallet;
mod dev;
mod faults;
mod forgery;
mod gas;
mod gateway;
mod grants;
mod operator;
mod support;
