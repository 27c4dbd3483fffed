//! The settings for buying on 0G.

use anyhow::{Context, Result};
use clap::Args;
use infertab_broker::{Budget, Gwei, journal::Journal, store::FileStore};
use infertab_zerog::{Buyer, Chain, Network, Options, WARNING};
use serde::Deserialize;
use url::Url;

use super::{
    Settings,
    rpc::{Urls, with_fees},
};
use crate::{
    files,
    output::{note, waiting},
};

/// Its presence says that the user has had the warning.
const WARNED: &str = "0g-warning.txt";

/// The flags, and the `[zerog]` table.
#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "0G")]
pub(super) struct ZerogFlags {
    /// Also use 0G: 0g-mainnet, 0g-testnet, or its addresses LEDGER,INFERENCE,FINE_TUNING
    #[arg(long, global = true, env = "INFERTAB_NETWORK")]
    network: Option<Network>,
    /// That network's RPC endpoints [default: its public one, or --rpc-url for addresses]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_NETWORK_RPC_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    #[serde(rename = "rpc_url")]
    network_rpc_url: Option<Urls>,
    /// Like --priority-fee, on that network
    #[arg(long, global = true, env = "INFERTAB_NETWORK_PRIORITY_FEE", value_name = "GWEI")]
    #[serde(rename = "priority_fee")]
    network_priority_fee: Option<Gwei>,
    /// Like --max-fee, on that network
    #[arg(long, global = true, env = "INFERTAB_NETWORK_MAX_FEE", value_name = "GWEI")]
    #[serde(rename = "max_fee")]
    network_max_fee: Option<Gwei>,
    /// Where Intel's documents for 0G's quotes are fetched [default: Phala's public service]
    #[arg(long, global = true, env = "INFERTAB_PCCS", value_name = "URL")]
    pccs: Option<Url>,
    /// Use a 0G provider that claims a TEE, without checking its quote
    #[arg(long, global = true, env = "INFERTAB_SKIP_QUOTES", value_parser = clap::builder::BoolishValueParser::new())]
    skip_quotes: bool,
}

impl ZerogFlags {
    pub(super) fn or(self, file: Self) -> Self {
        // An RPC URL in the file belongs to the file's network.
        let same = self.network.is_none() || self.network == file.network;
        Self {
            network_rpc_url: self.network_rpc_url.or(file.network_rpc_url.filter(|_| same)),
            network_priority_fee: self.network_priority_fee.or(file.network_priority_fee),
            network_max_fee: self.network_max_fee.or(file.network_max_fee),
            network: self.network.or(file.network),
            pccs: self.pccs.or(file.pccs),
            skip_quotes: self.skip_quotes || file.skip_quotes,
        }
    }
}

impl Settings {
    pub(crate) fn has_zerog(&self) -> bool {
        self.zerog.network.is_some()
    }

    pub(crate) async fn zerog_chain(&self) -> Result<Chain> {
        let mut network = self.zerog.network.clone().context("no 0G network is set. Give --network 0g-testnet, --network 0g-mainnet, or INFERTAB_NETWORK")?;
        let (tip, most) = (self.zerog.network_priority_fee, self.zerog.network_max_fee);
        let (url, options) = match (&self.zerog.network_rpc_url, network.rpc_url.take()) {
            (Some(urls), _) => with_fees(urls.parse()?, tip, most)?,
            (None, Some(public)) => with_fees(vec![public], tip, most)?,
            (None, None) => {
                with_fees(self.rpc_urls()?, tip.or(self.priority_fee), most.or(self.max_fee))?
            }
        };
        (network.rpc_url, network.rpc) = (Some(url), options);
        Ok(waiting("Connecting", Chain::connect(&network)).await?)
    }

    pub(crate) async fn zerog_buyer(&self, journal: Journal) -> Result<Buyer> {
        let (chain, mut options) = (self.zerog_chain().await?, Options::default());
        options.budget = self.budgets.budget.unwrap_or(options.budget);
        (options.top_up, options.reach, options.require_attestation) =
            (self.budgets.over(Budget::default()).top_up, self.reach, self.require_attestation);
        options.quotes =
            (self.require_attestation || !self.zerog.skip_quotes).then(|| self.attestation.clone());
        options.pccs = self.zerog.pccs.clone().or(options.pccs);
        options.store = Some(FileStore::new(self.tabs()));
        let buyer = Buyer::new(chain, self.keys.wallet()?, journal, options)?;
        buyer.see_earlier_writes().await;
        if files::create(&self.home.join(WARNED), WARNING).is_ok()
            || !self.home.join(WARNED).exists()
        {
            note(format!("warning: {WARNING}"));
        }
        Ok(buyer)
    }

    pub(crate) fn job_limit(&self) -> infertab_protocol::Amount {
        self.budgets.over(Budget::default()).per_job
    }
}
