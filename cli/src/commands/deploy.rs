use anyhow::Result;
use clap::Args;
use infertab_bindings::{Chain, SignerWallet};
use infertab_broker::Error;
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
        let wallet = SignerWallet(settings.keys.wallet()?);
        let deployment = Chain::deploy(settings.rpc().await?, &wallet, self.lock_time);
        let chain = waiting("Deploying", deployment).await.map_err(Error::from)?;
        let (ledger, serving, chain_id) = (chain.ledger(), chain.serving(), chain.rpc().chain_id());
        output.result(
            &json!({"ledger": ledger, "inferenceServing": serving, "fineTuningServing": chain.tuning(), "chainId": chain_id, "lockTime": self.lock_time}),
            facts([
                ("Ledger", ledger.to_string()),
                ("Inference", serving.to_string()),
                ("Fine-tuning", chain.tuning().to_string()),
                ("Chain", chain_id.to_string()),
                ("Lock time", format!("{} seconds", self.lock_time)),
            ]),
        );
        if !self.save {
            note(format!("To use it: export INFERTAB_LEDGER={ledger}"));
        } else if let Err(error) = files::create(&config, &Settings::file_for(&urls, &chain)) {
            note(format!("The contracts are deployed, but {error}"));
        }
        Ok(())
    }
}
