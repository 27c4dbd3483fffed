use std::num::NonZeroU32;

use infertab_protocol::{Amount, Coins, Prices};
use infertab_provider::config::{Config as ProviderConfig, ConfigError, ServiceType};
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
        let sold = file.services.iter().any(|service| {
            service.name == config.service && service.service_type == ServiceType::Chatbot
        });
        file.require(sold, "zerog.service", "must name a chatbot [[service]] of this file")
            .map(|()| Some(config))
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
