//! End-to-end scenarios on anvil. They share one binary, which keeps the build short.
#![allow(clippy::print_stdout, clippy::unwrap_used)]

mod billing;
mod broker_state;
mod budget;
mod chaos;
mod claims;
mod cli;
mod cli_wallet;
mod dev;
mod engines;
mod faults;
mod following;
mod forgery;
mod gas;
mod gateway;
mod grants;
mod limits;
mod operations;
mod operator;
mod recorded;
mod replicas;
mod support;
mod vllm;
