//! A relay and a simulated Lightning wallet, for trying things on loopback. They keep nothing on
//! disk and move no real money. Each can imitate the real products.

mod bank;
mod relay;
mod relay_habits;
mod wallet;
mod wallet_habits;

pub use relay::Relay;
pub use relay_habits::{RelayHabits, RelayProduct};
pub use wallet::SimulatedWallet;
pub use wallet_habits::WalletProduct;
