use anyhow::{Context, Result};
use clap::Args;
use infertab_bindings::{Blueprint, Chain, ChainError, SignerWallet};
use infertab_broker::Error;
use infertab_protocol::{Address, Currency, parse_address};
use serde_json::json;

use crate::{
    files,
    output::{Output, facts, note, waiting},
    settings::Settings,
};

#[derive(Args)]
pub(crate) struct Deploy {
    /// How long a provider has to claim, and so how long a refund from a sub-account waits
    #[arg(long, value_name = "SECONDS", default_value_t = 86_400, value_parser = clap::value_parser!(u32).range(1..))]
    lock_time: u32,
    /// Deploy the known ledger of this ERC-20 token [default: that of --network]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    token: Option<Address>,
    /// Deploy the known ledger of the chain's own coin. With no network or token, the default is a new one
    #[arg(long, conflicts_with = "token")]
    known: bool,
    /// Write the deployment to a new config.toml in the home folder
    #[arg(long)]
    save: bool,
}

impl Deploy {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let (urls, config) = (settings.rpc_urls()?, settings.home.join("config.toml"));
        if self.save && config.exists() {
            return Err(files::already_there(&config));
        }
        let (wallet, rpc) = (SignerWallet(settings.keys.wallet()?), settings.rpc().await?);
        settings.check_key(wallet.0.address(), Some(&rpc))?;
        let gas = Currency::of_chain(rpc.chain_id());
        let chosen = (self.known || self.token.is_some()).then(|| Blueprint::known(self.token));
        let deployment = async {
            let Some(mut blueprint) = chosen.or(settings.preset.map(|preset| preset.blueprint()))
            else {
                return Ok((Chain::deploy(rpc, &wallet, self.lock_time).await?, true));
            };
            blueprint.lock_time = self.lock_time;
            let deployed = blueprint.deploy(&rpc, &wallet).await?;
            Ok::<_, Error>((Chain::at(rpc, blueprint.address()).await?, deployed))
        };
        let (chain, deployed) = match waiting("Deploying", deployment).await {
            Err(short @ Error::Chain(ChainError::InsufficientFunds(_))) => {
                return Err(short).context(format!("deploying takes gas, which is paid in {gas}"));
            }
            done => done?,
        };
        settings.connected(&chain);
        if !deployed {
            note("It was there already, so nothing was sent.");
        }
        let (ledger, serving, chain_id) = (chain.ledger(), chain.serving(), chain.rpc().chain_id());
        output.result(
            &json!({
                "ledger": ledger, "inferenceServing": serving, "fineTuningServing": chain.tuning(),
                "chainId": chain_id, "lockTime": self.lock_time, "token": chain.token(),
                "currency": chain.currency(), "deployed": deployed,
            }),
            facts([
                ("Ledger", ledger.to_string()),
                ("Inference", serving.to_string()),
                ("Fine-tuning", chain.tuning().to_string()),
                ("Chain", chain_id.to_string()),
                ("Currency", chain.currency().to_string()),
                ("Lock time", format!("{} seconds", self.lock_time)),
            ]),
        );
        if chain.token().is_some() {
            note("Tokens that are sent straight to these addresses are lost.");
        }
        if !self.save {
            if !settings.network().is_ok_and(|network| network.ledger == ledger) {
                note(format!("To use it: export INFERTAB_LEDGER={ledger}"));
            }
        } else if let Err(error) = files::create(&config, &Settings::file_for(&urls, &chain)) {
            note(format!("The contracts are deployed, but {error}"));
        }
        Ok(())
    }
}
