//! The local market's relay and simulated Lightning wallets.

use anyhow::Result;
use infertab_markets::{
    dev::{Relay, SimulatedWallet},
    lightning::Msat,
};

/// A relay, and two wallets that hold no real money.
pub struct Nostr {
    relay: Relay,
    /// The provider's Nostr Wallet Connect URI.
    pub provider_wallet: String,
    /// The customer's.
    pub user_wallet: String,
    _wallets: SimulatedWallet,
}

impl Nostr {
    pub(crate) async fn start() -> Result<Self> {
        let relay = Relay::start(0, Relay::USUAL_REPLAY).await?;
        let wallets = SimulatedWallet::new(relay.url());
        let user_wallet = wallets.open(Msat::from_sats(100_000), false).await?;
        let provider_wallet = wallets.open(Msat::ZERO, true).await?;
        Ok(Self { relay, provider_wallet, user_wallet, _wallets: wallets })
    }

    /// The table for a provider's file.
    pub fn table(&self) -> String {
        let relay = self.relay.url();
        format!(
            "\n[nostr]\nrelays = [\"{relay}\"]\n\n[[nostr.offer]]\nservice = \"chat\"\nrequest_msat = 1000\ntoken_msat = 10\n"
        )
    }

    /// The relay's URL.
    pub fn relay(&self) -> String {
        self.relay.url().to_string()
    }
}
