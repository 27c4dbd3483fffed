use std::num::NonZeroU32;

use infertab_bindings::{ChainError, Gwei, Rpc, RpcOptions};
use infertab_protocol::{Amount, Coins, Prices};
use infertab_provider::config::{Config as ProviderConfig, ConfigError};
use serde::Deserialize;
use url::Url;

use crate::Network;

/// The `[zerog]` table of a provider's file. Amounts are in 0G.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The contracts.
    pub network: Network,
    /// By default the network's own or, with custom addresses, that of the provider's ledger.
    pub rpc_url: Option<Url>,
    /// More nodes of that chain, each asked when the one before it fails.
    #[serde(default)]
    pub fallback_rpc_urls: Vec<Url>,
    /// The validator's share of the gas price, in place of what the node suggests.
    pub priority_fee: Option<Gwei>,
    /// The most that a unit of gas may cost.
    pub max_fee: Option<Gwei>,
    /// The `[[service]]` to sell. 0G takes one for each provider.
    pub service: String,
    /// For a token of the prompt.
    pub input_price: Coins,
    /// For a generated token.
    pub output_price: Coins,
    /// What the wallet stakes when it first lists the service.
    pub stake: Option<Coins>,
    /// How often fees are settled. It is never more than a quarter of the lock time.
    #[serde(default = "usual_interval")]
    pub settle_seconds: NonZeroU32,
    /// Less is left for later, unless its customer is retrieving.
    pub least_settlement: Option<Coins>,
}

fn usual_interval() -> NonZeroU32 {
    const { NonZeroU32::new(600).expect("it is not zero") }
}

impl Config {
    /// Reads and checks the table, if the file has one.
    pub fn of(file: &ProviderConfig) -> Result<Option<Self>, ConfigError> {
        #[derive(Deserialize)]
        struct File {
            zerog: Option<Config>,
        }
        let Some(config) = file.read::<File>()?.zerog else { return Ok(None) };
        let sold = file.services.iter().any(|service| service.name == config.service);
        file.require(sold, "zerog.service", "must name a [[service]] of this file")?;
        let has_use = config.url().is_some() || config.options() == RpcOptions::default();
        let advice = "needs `rpc_url`, without which the ledger's nodes and fees are used";
        file.require(has_use, "zerog.network", advice).map(|()| Some(config))
    }

    fn url(&self) -> Option<&Url> {
        self.rpc_url.as_ref().or(self.network.rpc_url.as_ref())
    }

    fn options(&self) -> RpcOptions {
        let mut options = RpcOptions::default();
        options.fallback_urls.clone_from(&self.fallback_rpc_urls);
        (options.priority_fee, options.max_fee) = (self.priority_fee, self.max_fee);
        options
    }

    /// The way to 0G's chain, which may be the `ledger`'s.
    pub(super) async fn rpc(&self, ledger: &Rpc) -> Result<Rpc, ChainError> {
        let Some(url) = self.url() else { return Ok(ledger.clone()) };
        let rpc = Rpc::connect_with(url, self.network.chain_id, &self.options()).await?;
        rpc.refuse_other_chains().await.map(|()| rpc)
    }

    pub(super) fn prices(&self) -> Prices {
        Prices {
            input: self.input_price.0,
            cached_input: self.input_price.0,
            output: self.output_price.0,
        }
    }

    pub(super) fn least(&self) -> Amount {
        self.least_settlement.map_or(Amount::ZERO, |least| least.0)
    }
}
