//! The local market's relay and simulated Lightning wallets.

use anyhow::Result;
use infertab_markets::{
    dev::{Relay, RelayProduct, SimulatedWallet, WalletProduct},
    lightning::Msat,
};

/// A relay, and two wallets that hold no real money.
pub struct Nostr {
    relay: Relay,
    /// The provider's Nostr Wallet Connect URI.
    pub provider_wallet: String,
    /// The customer's.
    pub user_wallet: String,
    _wallets: (SimulatedWallet, Option<Relay>),
}

impl Nostr {
    pub(crate) async fn start(
        relay_like: Option<RelayProduct>,
        wallet_like: Option<WalletProduct>,
    ) -> Result<Self> {
        let usual = Relay::start(0, Relay::USUAL_REPLAY).await?;
        let wallets = SimulatedWallet::new(usual.url());
        let open = async |sats, holds| match wallet_like {
            Some(product) => wallets.open_like(product, Msat::from_sats(sats)).await,
            None => wallets.open(Msat::from_sats(sats), holds).await,
        };
        let (user_wallet, provider_wallet) = (open(100_000, false).await?, open(0, true).await?);
        // Real wallets have a relay of their own too.
        let (relay, own) = match relay_like {
            Some(product) => (Relay::with_habits(0, product.habits()).await?, Some(usual)),
            None => (usual, None),
        };
        Ok(Self { relay, provider_wallet, user_wallet, _wallets: (wallets, own) })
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
