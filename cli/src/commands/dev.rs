//! Runs a provider in a local market, and says how to buy from it.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use infertab_dev::{MODEL_NAME, Market, PROVIDER_KEY, Progress, SELLER_KEY, Training, USER_KEY};
use infertab_markets::dev::{RelayProduct, WalletProduct};
use infertab_protocol::Amount;
use infertab_provider::{Config, Provider};
use url::Url;

use super::provider::{
    engines::{self, Model},
    file::{ProviderFile, Service},
    serve,
};
use crate::{
    daemon::{LogFormat, log_to},
    files, keys,
    output::{Output, facts, note, spinner},
    settings::{PROVIDER_WALLET_VARIABLE, WALLET_VARIABLE, default_home},
    signals,
};

const LOCAL_CHAIN: u64 = 31337;
const BOOK: &str = "dev-provider.db";
const STORAGE: &str = "dev-provider-storage";
const WORK: &str = "dev-provider-work";
const ENV_FILES: [&str; 2] = ["env", "seller-env"];
/// What one of the coins that pay for gas counts for on the ledger in USDC.
const COIN_PRICE: Amount = Amount::from_units(4000 * 10u128.pow(18));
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
    /// Use a ledger in USDC, on the token's real bytecode. The user gets 5 USDC and no gas
    #[arg(long)]
    usdc: bool,
    /// Give that chain another's id, and USDC its address there
    #[arg(long, value_name = "ID", requires = "usdc", default_value_t = LOCAL_CHAIN)]
    as_chain: u64,
    /// Make the wallets behave as lnbits, alby-hub, coinos or primal does
    #[arg(long, value_name = "PRODUCT")]
    wallet_like: Option<WalletProduct>,
    /// Make the relay behave as strfry, rust-nostr, nostr-rs-relay or khatru does, or require auth
    #[arg(long, value_name = "PRODUCT")]
    relay_like: Option<RelayProduct>,
}

/// What has been started so far, which is stopped however the run ends.
struct Running {
    market: Market,
    provider: Option<Provider>,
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
        let progress = Progress { note, wait: |message| Box::new(spinner(message)) };
        let mut running = Running { market: Market::new(folder.clone(), progress), provider: None };
        let result = tokio::select! {
            () = &mut stop => Ok(()),
            // Ctrl-C reaches the servers too, and one may be seen to exit first.
            result = self.serve(&folder, &mut running, output) => tokio::time::timeout(Duration::from_millis(200), stop).await.or(result),
        };
        ENV_FILES.iter().for_each(|name| drop(fs::remove_file(folder.join(name))));
        // The chain goes with this process, so there is nothing to wait for.
        if let Some(provider) = running.provider {
            tokio::time::timeout(Duration::from_secs(3), provider.stop()).await.ok();
        }
        running.market.stop().await;
        result
    }

    /// Returns only when something has failed.
    async fn serve(&self, folder: &Path, running: &mut Running, output: Output) -> Result<()> {
        let market = &mut running.market;
        let training = if self.fine_tune { Some(market.training().await?) } else { None };
        let (rpc_url, chain) = match self.usdc {
            true => market.usdc_chain(self.as_chain, self.lock_time, Amount::COIN * 5).await?,
            false => market.chain(self.lock_time).await?,
        };
        let engine_url = match &self.engine_url {
            Some(url) => url.clone(),
            None => market.engine().await?,
        };
        let model = match &self.model {
            Some(name) => engines::named(Some(&engine_url), name).await?,
            None => engines::on_offer(Some(&engine_url)).await?.remove(0),
        };

        let home = folder.join("home");
        let nostr = market.nostr_like(self.relay_like, self.wallet_like).await?;
        let config =
            self.write_provider_file(&home.join("provider.toml"), &model, training, nostr.table())?;
        log_to(File::create(folder.join("provider.log"))?, LogFormat::Text, false);
        let provider = running.provider.insert(
            serve::start(
                config,
                chain.clone(),
                keys::parse(PROVIDER_KEY)?,
                nostr.provider_wallet.parse().ok(),
            )
            .await?,
        );
        let (address, endpoint) =
            (provider.accounts().provider().to_string(), provider.offers()[0].url.clone());

        let mut environment = BTreeMap::from([
            ("INFERTAB_RPC_URL", rpc_url.clone()),
            ("INFERTAB_LEDGER", chain.ledger().to_string()),
        ]);
        if let Some(token) = chain.token() {
            environment.insert("INFERTAB_TOKEN", token.to_string());
            environment.insert("INFERTAB_PRIORITY_FEE", infertab_dev::CHEAP_TIP.into());
        }
        if !chain.rpc().is_dev() {
            environment.insert("INFERTAB_ALLOW_PRIVATE_ADDRESSES", "true".into());
        }
        let utf8 =
            |path: &Path| path.to_str().map(String::from).context("--dir must be a UTF-8 path");
        // A book belongs to one chain, so each run's second provider has a home of its own.
        let seller_home = folder.join("sellers").join(&chain.ledger().to_string()[2..10]);
        let mut seller = environment.clone();
        seller.extend([
            (keys::KEY_VARIABLE, SELLER_KEY.into()),
            (keys::PROVIDER_KEY_VARIABLE, SELLER_KEY.into()),
            ("INFERTAB_HOME", utf8(&seller_home)?),
            ("INFERTAB_ENGINE_URL", engine_url.to_string()),
            ("INFERTAB_PROVIDER_LISTEN", "127.0.0.1:0".into()),
        ]);
        seller.extend(self.usdc.then(|| ("INFERTAB_COIN_PRICE", COIN_PRICE.to_string())));
        environment.extend([
            (keys::KEY_VARIABLE, USER_KEY.into()),
            (keys::PROVIDER_KEY_VARIABLE, PROVIDER_KEY.into()),
            ("INFERTAB_HOME", utf8(&home)?),
            ("INFERTAB_PROVIDER", address.clone()),
            ("INFERTAB_ENDPOINT", endpoint.clone()),
            ("INFERTAB_MODEL", model.name.clone()),
            ("INFERTAB_RELAYS", nostr.relay()),
            ("INFERTAB_LIGHTNING_NETWORK", "regtest".into()),
            (WALLET_VARIABLE, nostr.user_wallet.clone()),
            (PROVIDER_WALLET_VARIABLE, nostr.provider_wallet.clone()),
        ]);
        // Scripts wait for `env`, so that comes last.
        files::replace(&folder.join("seller-env"), &exports(&seller))?;
        files::replace(&folder.join("env"), &exports(&environment))?;
        let summary = facts([
            ("Chain", rpc_url),
            ("Currency", chain.currency().to_string()),
            ("Provider", address),
            ("Endpoint", endpoint),
            ("Model", model.name),
            ("Relay", nostr.relay()),
            ("Lightning", "simulated, with no real money".into()),
        ]);
        let [env_file, seller_file] =
            ENV_FILES.map(|name| shell_word(&folder.join(name).to_string_lossy()));
        let chat = "infertab chat \"What is 2+2?\"";
        let mut steps = match self.usdc {
            true => format!("  source {env_file}\n  {chat}\n  infertab ledger leave"),
            false => format!("  source {env_file}\n  infertab ledger deposit 1\n  {chat}"),
        };
        if self.fine_tune {
            steps += &format!("\n  infertab finetune run DATASET --model {MODEL_NAME}");
        }
        output.result(
            &environment,
            format!("{summary}\n\nReady, until Ctrl-C. To buy, in another terminal:\n\n{steps}\n\nTo sell beside it, in a third:\n\n  source {seller_file}\n  infertab provider init\n  infertab provider serve"),
        );

        Err(market.failure().await)
    }

    fn write_provider_file(
        &self,
        path: &Path,
        model: &Model,
        training: Option<Training>,
        nostr: String,
    ) -> Result<Config> {
        let file = ProviderFile {
            listen: ([127, 0, 0, 1], 0).into(),
            public_url: None,
            book: BOOK,
            poll_ms: 100,
            // Gas costs nothing real here, so small fees need not wait.
            gas_multiple: 0,
            coin_price: self.usdc.then_some(COIN_PRICE),
            services: &[Service {
                name: "chat".into(),
                model: model.clone(),
                input_price: "0.000001".parse()?,
                output_price: "0.000004".parse()?,
                credit: self.credit,
            }],
        };
        let tuning = training.map(|training| training.tables(STORAGE, WORK));
        files::replace(
            path,
            &format!("{BANNER}{}{nostr}{}", file.text(), tuning.unwrap_or_default()),
        )?;
        Ok(Config::load(path)?)
    }
}

/// Removes what belonged to the last chain, and refuses a folder whose files are someone else's.
fn clear_last_run(folder: &Path) -> Result<()> {
    let written = ENV_FILES.map(|name| (name, "export INFERTAB_"));
    for (name, start) in written.into_iter().chain([("home/provider.toml", BANNER)]) {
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
        "seller-env".into(),
        format!("home/{BOOK}"),
        format!("home/{BOOK}-wal"),
        format!("home/{BOOK}-shm"),
    ] {
        fs::remove_file(folder.join(name)).ok();
    }
    fs::remove_dir_all(folder.join("home").join(STORAGE)).ok();
    Ok(())
}

fn exports(variables: &BTreeMap<&str, String>) -> String {
    variables.iter().map(|(name, value)| format!("export {name}={}\n", shell_word(value))).collect()
}

/// An engine names its own model, and that name must not run in the shell that reads the env file.
fn shell_word(text: &str) -> String {
    let plain = !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:@+".contains(c));
    if plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
