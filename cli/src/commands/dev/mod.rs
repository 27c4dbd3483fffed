//! A whole market on loopback: a chain, a model, a relay and a provider.

mod nostr;
mod server;
mod tools;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use alloy::{primitives::U256, providers::Provider as _, signers::local::PrivateKeySigner};
use anyhow::{Context, Result, ensure};
use clap::Args;
use infertab_bindings::{Chain, Rpc, SignerWallet};
use infertab_protocol::Amount;
use infertab_provider::{Config, Provider};
use url::Url;

use self::server::Server;
use super::{provider, provider_file::ProviderFile};
use crate::{
    engine_probe, files, keys,
    output::{Output, facts, waiting},
    settings::default_home,
    signals,
};

/// Anvil's first two accounts. The whole world knows these keys.
const USER_KEY: &str = "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80";
const PROVIDER_KEY: &str = "0x59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";
const BOOK: &str = "dev-provider.db";
const STORAGE: &str = "dev-provider-storage";
const WORK: &str = "dev-provider-work";
const BANNER: &str = "# Written by `infertab dev`, anew at each start.\n";

#[derive(Args)]
pub(crate) struct Dev {
    /// Where the env file, the logs and the dev home go [default: dev in the platform's data folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Use this engine, and start no model. An OpenAI base URL, ending in /v1
    #[arg(long, value_name = "URL")]
    engine_url: Option<Url>,
    /// That engine's model [default: the first that it lists]
    #[arg(long, requires = "engine_url")]
    model: Option<String>,
    /// How long a refund from a sub-account waits
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(5..))]
    lock_time: u32,
    /// The most that one user can leave unpaid. At 0, everything is paid ahead
    #[arg(long, value_name = "AMOUNT", default_value = "0.02", allow_hyphen_values = true)]
    credit: Amount,
    /// Also sell fine-tuning of the small model. The first time, this installs about 5 GB
    #[arg(long)]
    fine_tune: bool,
}

/// What has been started so far, which is stopped however the run ends.
#[derive(Default)]
struct Running {
    servers: Vec<Server>,
    provider: Option<Provider>,
    nostr: Option<nostr::Nostr>,
}

impl Dev {
    pub(super) async fn run(self, output: Output) -> Result<()> {
        let folder = std::path::absolute(
            self.dir.clone().map_or_else(|| default_home().map(|home| home.join("dev")), Ok)?,
        )?;
        let _lock = files::try_lock(&folder.join("dev.lock"))?.with_context(|| {
            format!(
                "another `infertab dev` is running in {}. Stop it, or give another --dir",
                folder.display()
            )
        })?;
        clear_last_run(&folder)?;

        let mut stop = std::pin::pin!(signals::stop_requested()?);
        let mut running = Running::default();
        let result = tokio::select! {
            () = &mut stop => Ok(()),
            // Ctrl-C reaches the servers too, and one may be seen to exit first.
            result = self.serve(&folder, &mut running, output) => tokio::time::timeout(Duration::from_millis(200), stop).await.or(result),
        };
        fs::remove_file(folder.join("env")).ok();
        // The chain goes with this process, so there is nothing to wait for.
        if let Some(provider) = running.provider {
            tokio::time::timeout(Duration::from_secs(3), provider.stop()).await.ok();
        }
        futures::future::join_all(running.servers.into_iter().map(Server::stop)).await;
        result
    }

    /// Returns only when something has failed.
    async fn serve(&self, folder: &Path, running: &mut Running, output: Output) -> Result<()> {
        let training = if self.fine_tune { Some(tools::training().await?) } else { None };
        let mut anvil = tools::anvil().await?;
        anvil.args(["--host", "127.0.0.1", "--port", "0"]).env("NO_COLOR", "1");
        let engine_url = match &self.engine_url {
            Some(url) => url.clone(),
            None => {
                let engine = running.servers.push_mut(Server::spawn(
                    "engine",
                    tools::engine().await?,
                    folder,
                )?);
                let address =
                    waiting("Loading the model", engine.announcement("ready at ")).await?;
                format!("{address}/v1").parse()?
            }
        };
        let model = engine_probe::model(&engine_url, self.model.as_deref()).await?;
        let anvil = running.servers.push_mut(Server::spawn("anvil", anvil, folder)?);
        let rpc_url = format!(
            "http://{}",
            waiting("Starting the chain", anvil.announcement("Listening on ")).await?
        );
        let chain = waiting("Deploying", self.deploy(&rpc_url.parse()?)).await?;

        let home = folder.join("home");
        let nostr = running.nostr.insert(nostr::Nostr::start().await?);
        let config = self.write_provider_file(
            &home.join("provider.toml"),
            &engine_url,
            &model,
            training,
            nostr.table(),
        )?;
        provider::log_to(
            File::create(folder.join("provider.log"))?,
            provider::LogFormat::Text,
            false,
        );
        let provider = running.provider.insert(
            provider::start(
                config,
                chain.clone(),
                keys::parse(PROVIDER_KEY)?,
                nostr.provider_wallet.parse().ok(),
            )
            .await?,
        );
        let (address, endpoint) =
            (provider.till().provider().to_string(), provider.offers()[0].url.clone());

        let mut environment = BTreeMap::from([
            ("INFERTAB_RPC_URL", rpc_url.clone()),
            ("INFERTAB_LEDGER", chain.ledger().to_string()),
            (keys::KEY_VARIABLE, USER_KEY.into()),
            (keys::PROVIDER_KEY_VARIABLE, PROVIDER_KEY.into()),
            ("INFERTAB_HOME", home.to_str().context("--dir must be a UTF-8 path")?.into()),
            ("INFERTAB_PROVIDER", address.clone()),
            ("INFERTAB_ENDPOINT", endpoint.clone()),
            ("INFERTAB_MODEL", model.name.clone()),
        ]);
        environment.extend(nostr.environment());
        let exports: String = environment
            .iter()
            .map(|(name, value)| format!("export {name}={}\n", shell_word(value)))
            .collect();
        files::replace(&folder.join("env"), &exports)?;
        let summary = facts([
            ("Chain", rpc_url),
            ("Provider", address),
            ("Endpoint", endpoint),
            ("Model", model.name),
            ("Relay", nostr.relay.url().to_string()),
            ("Lightning", "simulated, with no real money".into()),
        ]);
        let env_file = shell_word(&folder.join("env").to_string_lossy());
        let mut steps = format!(
            "  source {env_file}\n  infertab ledger add 1\n  infertab chat \"What is 2+2?\""
        );
        if self.fine_tune {
            steps += &format!("\n  infertab finetune run DATASET --model {}", tools::MODEL_NAME);
        }
        output.result(
            &environment,
            format!("{summary}\n\nReady, until Ctrl-C. In another terminal:\n\n{steps}"),
        );

        let exits = running.servers.iter_mut().map(|server| Box::pin(server.exited()));
        Err(futures::future::select_all(exits).await.0)
    }

    /// A new deployer gives each run new addresses, so no state or signature of an earlier run applies.
    async fn deploy(&self, url: &Url) -> Result<Chain> {
        let (rpc, deployer) = (Rpc::connect(url, None).await?, PrivateKeySigner::random());
        let funding = rpc.node().raw_request::<_, ()>(
            "anvil_setBalance".into(),
            (deployer.address(), U256::from(u64::MAX)),
        );
        funding.await.map_err(|error| rpc.explain(error))?;
        Ok(Chain::deploy(rpc, &SignerWallet(deployer), self.lock_time).await?)
    }

    fn write_provider_file(
        &self,
        path: &Path,
        engine_url: &Url,
        model: &engine_probe::Model,
        training: Option<tools::Training>,
        nostr: String,
    ) -> Result<Config> {
        let file = ProviderFile {
            listen: ([127, 0, 0, 1], 0).into(),
            public_url: None,
            book: BOOK,
            poll_ms: 100,
            // Gas costs nothing real here, so small fees need not wait.
            gas_multiple: 0,
            name: "chat",
            model,
            engine_url,
            input_price: "0.000001".parse()?,
            output_price: "0.000004".parse()?,
            credit: self.credit,
        };
        let tuning = training.map(|tools::Training { python, packages, weights }| {
            let [packages, weights] =
                [packages, weights].map(|path| toml::Value::from(path.to_string_lossy().as_ref()));
            format!(
                r#"
[fine_tuning]
price_per_token = "0.000002"
storage = "{STORAGE}"
work = "{WORK}"
python = "{python}"
env = {{ PYTHONPATH = {packages} }}

[[fine_tuning.model]]
name = "{}"
weights = {weights}
"#,
                tools::MODEL_NAME
            )
        });
        files::replace(
            path,
            &format!("{BANNER}{}{nostr}{}", file.text(), tuning.unwrap_or_default()),
        )?;
        Ok(Config::load(path)?)
    }
}

/// Removes what belonged to the last chain, and refuses a folder whose files are someone else's.
fn clear_last_run(folder: &Path) -> Result<()> {
    for (name, start) in [("env", "export INFERTAB_"), ("home/provider.toml", BANNER)] {
        let path = folder.join(name);
        let ours = !path.exists()
            || fs::read(&path).is_ok_and(|bytes| bytes.starts_with(start.as_bytes()));
        ensure!(
            ours,
            "{} was not written by `infertab dev`, which would replace it. Give another --dir",
            path.display()
        );
    }
    for name in [
        "env".into(),
        format!("home/{BOOK}"),
        format!("home/{BOOK}-wal"),
        format!("home/{BOOK}-shm"),
    ] {
        fs::remove_file(folder.join(name)).ok();
    }
    fs::remove_dir_all(folder.join("home").join(STORAGE)).ok();
    Ok(())
}

/// An engine names its own model, and that name must not run in the shell that reads the env file.
fn shell_word(text: &str) -> String {
    let plain = !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:@+".contains(c));
    if plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
