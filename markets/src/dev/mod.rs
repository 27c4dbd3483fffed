//! A relay and a simulated Lightning wallet, for trying things on loopback. They keep nothing on
//! disk and move no real money.

mod relay;
mod wallet;

pub use relay::Relay;
pub use wallet::SimulatedWallet;
