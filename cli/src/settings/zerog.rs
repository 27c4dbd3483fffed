//! The settings for buying on 0G.

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Context, Result, ensure};
use clap::Args;
use infertab_bindings::RpcOptions;
use infertab_broker::{
    Budget, Gwei, TopUpListener,
    journal::{Coverage, Journal},
    store::{FileStore, WalletTurn},
};
use infertab_protocol::{Address, Amount, Coins};
use infertab_zerog::{Buyer, Chain, Network, Options, WARNING};
use serde::Deserialize;
use url::Url;

use super::{
    Settings,
    notices::announce,
    rpc::{Urls, with_fees},
};
use crate::output::waiting;

/// The flags, and the `[zerog]` table.
#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "0G")]
pub(super) struct ZerogFlags {
    #[arg(skip)]
    network: Option<Network>,
    /// The RPC endpoints of 0G's own market [default: its public one, or --rpc-url for addresses]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_NETWORK_RPC_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    #[serde(rename = "rpc_url")]
    network_rpc_url: Option<Urls>,
    /// Like --priority-fee, on 0G's own market
    #[arg(long, global = true, env = "INFERTAB_NETWORK_PRIORITY_FEE", value_name = "GWEI")]
    #[serde(rename = "priority_fee")]
    network_priority_fee: Option<Gwei>,
    /// Like --max-fee, on 0G's own market
    #[arg(long, global = true, env = "INFERTAB_NETWORK_MAX_FEE", value_name = "GWEI")]
    #[serde(rename = "max_fee")]
    network_max_fee: Option<Gwei>,
    /// What 1 0G counts for in budgets and in comparing prices [default: 1]
    #[arg(long, global = true, env = "INFERTAB_COINS_PER_0G", value_name = "AMOUNT", allow_hyphen_values = true, value_parser = |text: &str| text.parse().map(Coins))]
    coins_per_0g: Option<Coins>,
    /// Where Intel's documents for 0G's quotes are fetched [default: Phala's public service]
    #[arg(long, global = true, env = "INFERTAB_PCCS", value_name = "URL")]
    pccs: Option<Url>,
    /// Use a 0G provider that claims a TEE, without checking its quote
    #[arg(long, global = true, env = "INFERTAB_SKIP_QUOTES", value_parser = clap::builder::BoolishValueParser::new())]
    skip_quotes: bool,
    /// What a 0G provider must sign: `request` with its answer, the `answer` alone, or `nothing`
    /// [default: answer]
    #[arg(long, global = true, env = "INFERTAB_REQUIRE_SIGNED", value_name = "WHAT")]
    require_signed: Option<Coverage>,
    /// The indexer of a 0G Storage network [default: the one that the network's providers use]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_INDEXER",
        hide_env_values = true,
        value_name = "URL"
    )]
    pub(super) indexer: Option<Url>,
    /// The most that one upload to 0G Storage may cost, in 0G [default: 1]
    #[arg(long, global = true, env = "INFERTAB_STORAGE_FEE_LIMIT", value_name = "AMOUNT", allow_hyphen_values = true, value_parser = |text: &str| text.parse().map(Coins))]
    pub(super) storage_fee_limit: Option<Coins>,
}

impl ZerogFlags {
    pub(super) fn or(self, network: Option<Network>, file: Self) -> Result<Self> {
        // An RPC URL in the file belongs to the file's network.
        let same = network.is_none() || network == file.network;
        let coins_per_0g = self.coins_per_0g.or(file.coins_per_0g);
        ensure!(
            coins_per_0g != Some(Coins::default()),
            "--coins-per-0g must be above 0, or no budget would hold on 0G"
        );
        Ok(Self {
            coins_per_0g,
            network_rpc_url: self.network_rpc_url.or(file.network_rpc_url.filter(|_| same)),
            network_priority_fee: self.network_priority_fee.or(file.network_priority_fee),
            network_max_fee: self.network_max_fee.or(file.network_max_fee),
            network: network.or(file.network),
            pccs: self.pccs.or(file.pccs),
            skip_quotes: self.skip_quotes || file.skip_quotes,
            require_signed: self.require_signed.or(file.require_signed),
            indexer: self.indexer.or(file.indexer.filter(|_| same)),
            storage_fee_limit: self.storage_fee_limit.or(file.storage_fee_limit),
        })
    }

    pub(super) fn chain_id(&self) -> Option<u64> {
        self.network.as_ref()?.chain_id
    }

    pub(super) fn worth(&self) -> Amount {
        self.coins_per_0g.map_or(Amount::COIN, |rate| rate.0)
    }
}

impl Settings {
    pub(crate) fn has_zerog(&self) -> bool {
        self.zerog.network.is_some()
    }

    pub(crate) async fn zerog_chain(&self) -> Result<Chain> {
        Ok(waiting("Connecting", Chain::connect(&self.zerog_network()?)).await?)
    }

    /// The chain, with reads that wait for what `wallet` has just written to it.
    pub(crate) async fn zerog_reader(&self, wallet: Address) -> Result<Chain> {
        let chain = self.zerog_chain_for(wallet).await?;
        WalletTurn::see_last_write(&FileStore::new(self.tabs()), chain.rpc(), wallet).await;
        Ok(chain)
    }

    async fn zerog_chain_for(&self, wallet: Address) -> Result<Chain> {
        let (chain, network) = (self.zerog_chain().await?, self.zerog_network()?);
        let urls = [network.rpc_url.as_slice(), &network.rpc.fallback_urls].concat();
        self.check_key_at(wallet, Some(chain.rpc()), &urls).map(|()| chain)
    }

    /// A buyer with a key that holds nothing, for asking providers whether they are there.
    pub(crate) async fn zerog_visitor(&self, chain: Chain) -> Result<Buyer> {
        let (journal, mut options) = (Journal::in_memory().await?, Options::default());
        options.reach = self.reach;
        Ok(Buyer::new(chain, PrivateKeySigner::random(), journal, options)?)
    }

    fn zerog_network(&self) -> Result<Network> {
        let mut network = self.zerog.network.clone().context("no 0G network is set. Give --network 0g-testnet, --network 0g-mainnet, or INFERTAB_NETWORK")?;
        let (_, (url, options)) = self.zerog_node()?;
        (network.rpc_url, network.rpc) = (Some(url), options);
        Ok(network)
    }

    /// The id that 0G's chain must have, and the way to it, which is the ledger's if no other is set.
    pub(super) fn zerog_node(&self) -> Result<(Option<u64>, (Url, RpcOptions))> {
        let (tip, most) = (self.zerog.network_priority_fee, self.zerog.network_max_fee);
        let public = self.zerog.network.as_ref().and_then(|network| network.rpc_url.clone());
        let node = match (&self.zerog.network_rpc_url, public) {
            (Some(urls), _) => with_fees(urls.parse()?, tip, most)?,
            (None, Some(public)) => with_fees(vec![public], tip, most)?,
            (None, None) => {
                with_fees(self.rpc_urls()?, tip.or(self.priority_fee), most.or(self.max_fee))?
            }
        };
        Ok((self.zerog.chain_id(), node))
    }

    pub(crate) async fn zerog_buyer(&self, journal: Journal) -> Result<Buyer> {
        self.zerog_network()?;
        let key = self.keys.wallet()?;
        let (chain, mut options) = (self.zerog_chain_for(key.address()).await?, Options::default());
        options.on_top_up = TopUpListener::new(|top_up| {
            announce(top_up, |amount| format!("{amount} 0G"), "zerog retrieve");
        });
        options.budget = self.in_0g(self.budgets.budget, options.budget);
        (options.top_up, options.reach, options.require_attestation) = (
            self.in_0g(self.budgets.top_up, Budget::default().top_up),
            self.reach,
            self.require_attestation,
        );
        options.quotes =
            (self.require_attestation || !self.zerog.skip_quotes).then(|| self.attestation.clone());
        options.require_signed = self.zerog.require_signed.unwrap_or(options.require_signed);
        options.pccs = self.zerog.pccs.clone().or(options.pccs);
        options.store = Some(FileStore::new(self.tabs()));
        let buyer = Buyer::new(chain, key, journal, options)?;
        buyer.see_earlier_writes().await;
        self.warn_once("0g-warning.txt", WARNING);
        Ok(buyer)
    }

    pub(crate) fn job_limit(&self) -> Amount {
        self.in_0g(self.budgets.job_limit, Budget::default().per_job)
    }

    /// A limit that the user has set is in the ledger's currency, and the `usual` one in 0G.
    fn in_0g(&self, chosen: Option<Amount>, usual: Amount) -> Amount {
        chosen.map_or(usual, |limit| limit.per(self.zerog.worth()))
    }
}
