//! Settings, from flag, then environment, then config file.

mod audits;
mod brokers;
mod budgets;
mod file;
mod markets;
mod networks;
mod nostr;
mod notices;
mod rpc;
mod shopping;
mod storage;
mod zerog;

use std::{collections::BTreeMap, ops::Range, path::PathBuf, str::FromStr};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use infertab_bindings::{Chain, Gwei, Network, Preset, Rpc, RpcOptions};
use infertab_broker::{
    Audit, Reach,
    attestation::{Measurement, Policy, Tcb},
    journal::Journal,
};
use infertab_protocol::{Address, Coins, Currency, parse_address, text};
use serde::Deserialize;
use url::Url;

pub(crate) use self::{
    file::{AMOUNTS, ConfigFile},
    markets::{LIGHTNING_MARKETS, MARKETS, ON_NOSTR, is_on_ledger},
    nostr::{PROVIDER_WALLET_VARIABLE, WALLET_VARIABLE, lightning_wallet, parse_key},
    shopping::{RoutingFlags, parse_seller},
    storage::Uploader,
};
use crate::{
    files,
    keys::Keys,
    output::{self, waiting},
};

const VERSION: u32 = 1;

#[derive(Args)]
#[command(next_help_heading = "Settings")]
pub(crate) struct Flags {
    /// Print one JSON document, with amounts as strings of the smallest unit
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// The folder for config, keystore and state [default: the platform's data folder]
    #[arg(long, global = true, env = "INFERTAB_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// A known ledger: base, base-sepolia, arbitrum or 0g-chain. Or 0G's own market: 0g-mainnet,
    /// 0g-testnet, or its addresses LEDGER,INFERENCE,FINE_TUNING. Give it twice for one of each
    #[arg(long = "network", global = true, env = "INFERTAB_NETWORK", value_name = "NAME")]
    networks: Vec<networks::NetworkName>,
    /// The chain's HTTP RPC endpoint, or several with commas between them
    #[arg(
        long,
        global = true,
        env = "INFERTAB_RPC_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    rpc_url: Option<String>,
    /// The validator's share of the gas price [default: what the node suggests]
    #[arg(long, global = true, env = "INFERTAB_PRIORITY_FEE", value_name = "GWEI")]
    priority_fee: Option<Gwei>,
    /// Send no transaction while a unit of gas costs more than this
    #[arg(long, global = true, env = "INFERTAB_MAX_FEE", value_name = "GWEI")]
    max_fee: Option<Gwei>,
    /// The ledger contract
    #[arg(long, global = true, env = "INFERTAB_LEDGER", value_name = "ADDRESS", value_parser = parse_address)]
    ledger: Option<Address>,
    /// Refuse an RPC endpoint on any other chain
    #[arg(long, global = true, env = "INFERTAB_CHAIN_ID", value_name = "ID")]
    chain_id: Option<u64>,
    /// An encrypted keystore, used before INFERTAB_PRIVATE_KEY and INFERTAB_KEYSTORE
    #[arg(long, global = true, value_name = "FILE")]
    keystore: Option<PathBuf>,
    /// A keystore in ~/.foundry/keystores
    #[arg(long, global = true, value_name = "NAME", conflicts_with = "keystore")]
    account: Option<String>,
    /// A file with the keystore's password, used before INFERTAB_PASSWORD and a prompt
    #[arg(long, global = true, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Use one of anvil's or Hardhat's public keys on a node that is not local
    #[arg(long, global = true, env = "INFERTAB_ALLOW_TEST_KEY", value_parser = clap::builder::BoolishValueParser::new())]
    allow_test_key: bool,
    #[command(flatten)]
    budgets: budgets::Budgets,
    /// Delete the journal's receipts after this many days, at least 3. Totals stay [default: never]
    #[arg(long, global = true, env = "INFERTAB_KEEP_DAYS", value_name = "DAYS")]
    keep_days: Option<u32>,
    /// Recount a model's bills with its tokenizer.json. It can be repeated
    #[arg(long = "tokenizer", global = true, env = "INFERTAB_TOKENIZERS", value_name = "MODEL=FILE", value_delimiter = ',', value_parser = shopping::parse_tokenizer)]
    tokenizers: Vec<(String, PathBuf)>,
    /// How far a bill may exceed that recount [default: 10]
    #[arg(long, global = true, env = "INFERTAB_TOKEN_TOLERANCE", value_name = "PERCENT")]
    token_tolerance: Option<u8>,
    /// Whether providers may be at loopback and private addresses [default: on a local chain only]
    #[arg(long, global = true, env = "INFERTAB_ALLOW_PRIVATE_ADDRESSES", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new())]
    allow_private_addresses: Option<bool>,
    /// Deal only with providers that show a valid TEE quote. The other settings for quotes imply it
    #[arg(long, global = true, env = "INFERTAB_REQUIRE_ATTESTATION", value_parser = clap::builder::BoolishValueParser::new())]
    require_attestation: bool,
    /// A value that the quote must hold, such as rtmr3=HEX. It can be repeated
    #[arg(
        long = "measurement",
        global = true,
        env = "INFERTAB_MEASUREMENTS",
        value_name = "REGISTER=HEX",
        value_delimiter = ','
    )]
    measurements: Vec<Measurement>,
    /// A TCB status to accept beside UpToDate. It can be repeated
    #[arg(
        long,
        global = true,
        env = "INFERTAB_ALLOW_TCB",
        value_name = "STATUS",
        value_delimiter = ','
    )]
    allow_tcb: Vec<Tcb>,
    /// A root certificate in DER, to trust in place of Intel's
    #[arg(long, global = true, value_name = "FILE")]
    attestation_root: Option<PathBuf>,
    #[command(flatten)]
    nostr: nostr::NostrFlags,
    #[command(flatten)]
    zerog: zerog::ZerogFlags,
    #[command(flatten)]
    audits: audits::AuditFlags,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<u32>,
    network: Option<networks::PresetName>,
    rpc_url: Option<rpc::Urls>,
    priority_fee: Option<Gwei>,
    max_fee: Option<Gwei>,
    ledger: Option<String>,
    chain_id: Option<u64>,
    keystore: Option<PathBuf>,
    budget: Option<Coins>,
    request_limit: Option<Coins>,
    daily_limit: Option<Coins>,
    top_up: Option<Coins>,
    lost_limit: Option<Coins>,
    job_limit: Option<Coins>,
    relay_fee: Option<Coins>,
    keep_days: Option<u32>,
    #[serde(default)]
    require_attestation: bool,
    #[serde(default)]
    measurements: Vec<String>,
    #[serde(default)]
    allow_tcb: Vec<String>,
    allow_private_addresses: Option<bool>,
    token_tolerance: Option<u8>,
    #[serde(default)]
    tokenizers: BTreeMap<String, PathBuf>,
    #[serde(default)]
    routing: shopping::RoutingFile,
    #[serde(default)]
    proxy: ProxyFile,
    #[serde(default)]
    nostr: nostr::NostrFile,
    #[serde(default)]
    zerog: zerog::ZerogFlags,
    #[serde(default)]
    audit: audits::AuditFlags,
}

impl File {
    /// An error has its place in the text, where that is known.
    fn parse(toml: &str) -> Result<Self, (Option<Range<usize>>, String)> {
        let file: Self =
            toml::from_str(toml).map_err(|error| (error.span(), error.message().into()))?;
        if let Some(other) = file.version.filter(|version| *version != VERSION) {
            return Err((
                None,
                format!("`version` is {other}, and this infertab reads version {VERSION}"),
            ));
        }
        let ledger = file.ledger.as_deref().map(parse_address).transpose();
        ledger.map_err(|error| (None, format!("`ledger`: {error}")))?;
        Ok(file)
    }
}

impl Flags {
    pub(crate) fn home(&self) -> Result<PathBuf> {
        self.home.clone().map_or_else(default_home, Ok)
    }
}

/// The `[proxy]` table.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ProxyFile {
    pub(crate) listen: Option<String>,
    pub(crate) allow_origins: Vec<String>,
    pub(crate) allow_hosts: Vec<String>,
    pub(crate) aliases: BTreeMap<String, String>,
    pub(crate) ignore: Vec<String>,
    pub(crate) max_request_mib: Option<std::num::NonZeroU32>,
    pub(crate) upload_timeout: Option<std::num::NonZeroU32>,
    pub(crate) store_mib: Option<u32>,
    pub(crate) keep_alive: Option<std::num::NonZeroU32>,
    pub(crate) status_wait: Option<std::num::NonZeroU32>,
}

pub(crate) struct Settings {
    pub(crate) home: PathBuf,
    json: bool,
    pub(crate) preset: Option<&'static Preset>,
    /// Whether a flag or a variable names another network than the file.
    pub(crate) leaves_stored_chain: bool,
    pub(crate) chain_id: Option<u64>,
    pub(crate) keys: Keys,
    allow_test_key: bool,
    pub(crate) attestation: Policy,
    require_attestation: bool,
    rpc_url: Option<rpc::Urls>,
    priority_fee: Option<Gwei>,
    max_fee: Option<Gwei>,
    ledger: Option<Address>,
    budgets: budgets::Budgets,
    keep_days: Option<u32>,
    pub(crate) reach: Option<Reach>,
    tokenizers: BTreeMap<String, PathBuf>,
    token_tolerance: u8,
    routing: shopping::RoutingFile,
    pub(crate) proxy: ProxyFile,
    nostr: infertab_markets::Options,
    zerog: zerog::ZerogFlags,
    audits: audits::AuditFlags,
}

pub(crate) fn default_home() -> Result<PathBuf> {
    Ok(dirs::data_dir()
        .context("this system has no data folder. Set INFERTAB_HOME")?
        .join("infertab"))
}

/// The values of a flag or, without any, those in the file.
fn list<T: FromStr<Err = String>>(flags: Vec<T>, stored: &[String]) -> Result<Vec<T>, String> {
    if flags.is_empty() { stored.iter().map(|text| text.parse()).collect() } else { Ok(flags) }
}

impl Settings {
    pub(crate) fn load(flags: Flags) -> Result<Self> {
        let home = flags.home()?;
        let path = home.join("config.toml");
        let faulty = |reason: String| anyhow!("{}: {reason}", path.display());
        let toml = if path.exists() { files::read(&path)? } else { String::new() };
        let mut file =
            File::parse(&toml).map_err(|(span, why)| faulty(text::at_line(&toml, span, &why)))?;
        let (named, zerog_network) = networks::split(flags.networks);
        let stored_preset = file.network.map(|name| name.0);
        // A node and a ledger in the file belong to the file's network.
        let leaves_stored_chain = named.is_some_and(|named| Some(named) != stored_preset);
        if leaves_stored_chain {
            (file.rpc_url, file.ledger, file.chain_id) = (None, None, None);
        }
        let preset = named.or(stored_preset);
        let ledger = file.ledger.as_deref().and_then(|text| parse_address(text).ok());
        let public_node = preset.map(|preset| preset.rpc_url.to_owned().into());

        let (keep_days, fewest) = (flags.keep_days.or(file.keep_days), Journal::FEWEST_DAYS);
        ensure!(
            keep_days.is_none_or(|days| days >= fewest),
            "--keep-days, or `keep_days` in config.toml, must be at least {fewest}, since a request can be paid for late. Leave it out to keep everything"
        );
        let budgets = flags.budgets.or(&file);
        let mut attestation = Policy::default();
        attestation.measurements = list(flags.measurements, &file.measurements).map_err(faulty)?;
        attestation.allowed_tcb = list(flags.allow_tcb, &file.allow_tcb).map_err(faulty)?;
        attestation.root =
            flags.attestation_root.map(|path| files::read_bytes(&path, 1 << 20)).transpose()?;
        let implied = !attestation.measurements.is_empty()
            || !attestation.allowed_tcb.is_empty()
            || attestation.root.is_some();
        let foundry =
            |name| dirs::home_dir().unwrap_or_default().join(".foundry/keystores").join(name);
        let from_environment = std::env::var_os("INFERTAB_KEYSTORE")
            .filter(|path| !path.is_empty())
            .map(PathBuf::from);
        let stored = file.tokenizers.into_iter().map(|(model, path)| (model, home.join(path)));
        let private = flags.allow_private_addresses.or(file.allow_private_addresses);
        let reach = private.map(|private| if private { Reach::Anywhere } else { Reach::Public });
        Ok(Self {
            json: flags.json,
            preset,
            leaves_stored_chain,
            zerog: flags.zerog.or(zerog_network, file.zerog)?,
            nostr: flags.nostr.options(file.nostr, reach)?,
            reach,
            audits: flags.audits.or(file.audit),
            tokenizers: stored.chain(flags.tokenizers).collect(),
            token_tolerance: flags
                .token_tolerance
                .or(file.token_tolerance)
                .unwrap_or(Audit::DEFAULT_TOLERANCE),
            routing: file.routing,
            proxy: file.proxy,
            chain_id: flags.chain_id.or(file.chain_id).or(preset.map(|preset| preset.chain_id)),
            keys: Keys::new(
                flags.keystore.or(flags.account.map(foundry)),
                from_environment
                    .unwrap_or_else(|| home.join(file.keystore.unwrap_or("keystore.json".into()))),
                flags.password_file,
                &home,
            ),
            allow_test_key: flags.allow_test_key,
            keep_days,
            rpc_url: flags.rpc_url.map(Into::into).or(file.rpc_url).or(public_node),
            priority_fee: flags.priority_fee.or(file.priority_fee),
            max_fee: flags.max_fee.or(file.max_fee),
            ledger: flags.ledger.or(ledger).or(preset.map(|preset| preset.ledger)),
            require_attestation: flags.require_attestation || file.require_attestation || implied,
            attestation,
            budgets,
            home,
        })
    }

    /// The text of a config file for a deployment.
    pub(crate) fn file_for(urls: &[Url], chain: &Chain) -> String {
        let rpc_url = toml::Value::from(urls.iter().map(Url::as_str).collect::<Vec<_>>().join(","));
        let (ledger, chain_id) = (chain.ledger(), chain.rpc().chain_id());
        format!(
            "version = {VERSION}\nrpc_url = {rpc_url}\nledger = \"{ledger}\"\nchain_id = {chain_id}\n"
        )
    }

    pub(crate) fn rpc_urls(&self) -> Result<Vec<Url>> {
        let advice = "no chain is set. Run `infertab init`, give --network, --rpc-url or INFERTAB_RPC_URL, or try a local one with `infertab dev`";
        self.rpc_url.as_ref().context(advice)?.parse()
    }

    fn rpc_options(&self) -> Result<(Url, RpcOptions)> {
        rpc::with_fees(self.rpc_urls()?, self.priority_fee, self.max_fee)
    }

    /// The chain, whether or not it has a ledger.
    pub(crate) async fn rpc(&self) -> Result<Rpc> {
        let (url, options) = self.rpc_options()?;
        Ok(Rpc::connect_with(&url, self.chain_id, &options).await?)
    }

    pub(crate) fn network(&self) -> Result<Network> {
        let (rpc_url, options) = self.rpc_options()?;
        let ledger = self.ledger.context("no ledger contract is set. Give --network, --ledger or INFERTAB_LEDGER, or make one with `infertab deploy`")?;
        let mut network = Network::new(rpc_url, ledger);
        (network.chain_id, network.rpc) = (self.chain_id, options);
        Ok(network)
    }

    pub(crate) async fn chain(&self) -> Result<Chain> {
        let chain = waiting("Connecting", Chain::connect(&self.network()?)).await;
        Ok(chain.map_err(infertab_broker::Error::from).inspect(|chain| self.connected(chain))?)
    }

    /// The ledger's currency, where a preset tells it without a node.
    pub(crate) fn known_currency(&self) -> Option<Currency> {
        self.preset.filter(|preset| self.ledger == Some(preset.ledger)).map(Preset::currency)
    }

    /// Names the currency for a command that works without the chain, if it can be found out.
    pub(crate) async fn learn_currency(&self) {
        match self.known_currency() {
            Some(currency) => output::set_currency(&currency),
            None => drop(self.chain().await),
        }
    }
}
