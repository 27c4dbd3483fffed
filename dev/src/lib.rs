//! What a provider and a customer need around them, on loopback: a chain, a model, a relay and
//! simulated Lightning wallets. `infertab dev` runs a provider among them.

mod market;
mod nostr;
mod packages;
mod progress;
mod server;
mod tools;
mod usdc;

pub use market::{CHEAP_GAS, CHEAP_TIP, Market, PROVIDER_KEY, SELLER_KEY, USER_KEY};
pub use nostr::Nostr;
pub use progress::Progress;
pub use tools::{MODEL_NAME, Training};
pub use usdc::Usdc;
