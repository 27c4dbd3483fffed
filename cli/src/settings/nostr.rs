//! The settings for buying on Nostr.

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use infertab_broker::{Reach, journal::Journal};
use infertab_markets::{
    Buyer, Keys, Options, PublicKey,
    config::relays,
    lightning::{Connection, Msat, Network},
    relay::parse_url,
};
use infertab_protocol::{Amount, Coins};
use serde::Deserialize;
use url::Url;

use crate::keys::secret_variable;

pub(crate) const WALLET_VARIABLE: &str = "INFERTAB_NWC";
pub(crate) const PROVIDER_WALLET_VARIABLE: &str = "INFERTAB_PROVIDER_NWC";
const KEY_VARIABLE: &str = "INFERTAB_NOSTR_KEY";

#[derive(Args)]
#[command(next_help_heading = "Nostr")]
pub(super) struct NostrFlags {
    /// A relay on which to look for sellers. It can be repeated
    #[arg(long = "relay", global = true, env = "INFERTAB_RELAYS", hide_env_values = true, value_name = "URL", value_delimiter = ',', value_parser = parse_url)]
    relays: Vec<Url>,
    /// The network of the Lightning wallet in INFERTAB_NWC [default: mainnet]
    #[arg(long, global = true, env = "INFERTAB_LIGHTNING_NETWORK", value_name = "NAME")]
    lightning_network: Option<Network>,
    /// What a satoshi counts for in budgets and in comparing prices [default: 0.001]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_COINS_PER_SAT",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    coins_per_sat: Option<Amount>,
    /// The most to pay a seller that lists no price [default: 50]
    #[arg(long, global = true, env = "INFERTAB_MAX_QUOTE", value_name = "SATS")]
    max_quote: Option<u64>,
    /// Someone whose list of experts counts. It can be repeated
    #[arg(long, global = true, env = "INFERTAB_TRUST", value_name = "KEY", value_delimiter = ',', value_parser = parse_key)]
    trust: Vec<PublicKey>,
    /// Buy over NIP-105 only from sellers with a NIP-05 name on their endpoint's host
    #[arg(long, global = true, env = "INFERTAB_REQUIRE_NIP05", value_parser = clap::builder::BoolishValueParser::new())]
    require_nip05: bool,
}

/// The `[nostr]` table.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct NostrFile {
    #[serde(deserialize_with = "relays")]
    relays: Vec<Url>,
    lightning_network: Option<Network>,
    coins_per_sat: Option<Coins>,
    max_quote: Option<u64>,
    trust: Vec<PublicKey>,
    require_nip05: bool,
}

pub(crate) fn parse_key(text: &str) -> Result<PublicKey, &'static str> {
    PublicKey::parse(text.trim()).map_err(|_| "a Nostr key is an npub, or 64 hex digits")
}

/// The wallet whose URI is in the environment. No message quotes it.
pub(crate) fn lightning_wallet(variable: &str) -> Result<Option<Connection>> {
    secret_variable(variable)
        .map(|uri| uri.parse().map_err(|error| anyhow!("{variable}: {error}")))
        .transpose()
}

impl NostrFlags {
    pub(super) fn options(self, file: NostrFile, reach: Option<Reach>) -> Result<Options> {
        let mut options = Options::default();
        options.relays = if self.relays.is_empty() { file.relays } else { self.relays };
        options.trusted = if self.trust.is_empty() { file.trust } else { self.trust };
        options.network = self.lightning_network.or(file.lightning_network).unwrap_or_default();
        options.coins_per_sat = self
            .coins_per_sat
            .or(file.coins_per_sat.map(|coins| coins.0))
            .unwrap_or(options.coins_per_sat);
        ensure!(
            !options.coins_per_sat.is_zero(),
            "--coins-per-sat must be above 0, or no budget would hold for Lightning"
        );
        options.max_quote =
            self.max_quote.or(file.max_quote).map_or(options.max_quote, Msat::from_sats);
        (options.require_nip05, options.reach) = (self.require_nip05 || file.require_nip05, reach);
        Ok(options)
    }
}

impl super::Settings {
    pub(crate) fn has_relays(&self) -> bool {
        !self.nostr.relays.is_empty()
    }

    pub(crate) fn nostr_buyer(&self, journal: Journal) -> Result<Buyer> {
        ensure!(
            self.has_relays(),
            "no relay is set. Give --relay or INFERTAB_RELAYS, or try a local one with `infertab dev`"
        );
        let mut options = self.nostr.clone();
        options.wallet = lightning_wallet(WALLET_VARIABLE)?;
        let keys = secret_variable(KEY_VARIABLE).map(|text| Keys::parse(text.trim())).transpose();
        options.keys = keys.map_err(|_| {
            anyhow!("{KEY_VARIABLE}: a Nostr secret key is an nsec, or 64 hex digits")
        })?;
        Ok(Buyer::new(options, journal)?)
    }
}
