//! The ledger in USDC, for wallets that have no gas.

mod buying;
mod greed;
mod known;
mod leaving;
mod relaying;
mod setup;
