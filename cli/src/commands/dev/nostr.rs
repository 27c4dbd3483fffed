//! The local market's relay and simulated Lightning wallets.

use anyhow::Result;
use infertab_markets::{
    dev::{Relay, SimulatedWallet},
    lightning::Msat,
};

use crate::settings::{PROVIDER_WALLET_VARIABLE, WALLET_VARIABLE};

pub(super) struct Nostr {
    pub(super) relay: Relay,
    pub(super) provider_wallet: String,
    user_wallet: String,
    _wallets: SimulatedWallet,
}

impl Nostr {
    pub(super) async fn start() -> Result<Self> {
        let relay = Relay::start(0, Relay::USUAL_REPLAY).await?;
        let wallets = SimulatedWallet::new(relay.url());
        let user_wallet = wallets.open(Msat::from_sats(100_000), false).await?;
        let provider_wallet = wallets.open(Msat::ZERO, true).await?;
        Ok(Self { relay, provider_wallet, user_wallet, _wallets: wallets })
    }

    /// For the provider's file.
    pub(super) fn table(&self) -> String {
        let relay = self.relay.url();
        format!(
            "\n[nostr]\nrelays = [\"{relay}\"]\n\n[[nostr.offer]]\nservice = \"chat\"\nrequest_msat = 1000\ntoken_msat = 10\n"
        )
    }

    pub(super) fn environment(&self) -> [(&'static str, String); 4] {
        [
            ("INFERTAB_RELAYS", self.relay.url().to_string()),
            ("INFERTAB_LIGHTNING_NETWORK", "regtest".into()),
            (WALLET_VARIABLE, self.user_wallet.clone()),
            (PROVIDER_WALLET_VARIABLE, self.provider_wallet.clone()),
        ]
    }
}
