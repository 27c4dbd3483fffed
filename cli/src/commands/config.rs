//! Shows and changes the settings.

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use infertab_broker::{Budget, routing::Rules};
use serde::Serialize;
use serde_json::json;
use url::Url;

use crate::{
    arguments,
    output::{Output, describe, note, table},
    settings::{AMOUNTS, ConfigFile, Flags, Settings},
};

/// The file's keys that a flag or a variable comes before, with that flag's id where it differs.
const OVERRIDABLE: [(&str, &str); 29] = [
    ("network", "networks"),
    ("rpc_url", ""),
    ("ledger", ""),
    ("chain_id", ""),
    ("keystore", ""),
    ("priority_fee", ""),
    ("max_fee", ""),
    ("daily_limit", ""),
    ("request_limit", ""),
    ("budget", ""),
    ("top_up", ""),
    ("relay_fee", ""),
    ("lost_limit", ""),
    ("job_limit", ""),
    ("keep_days", ""),
    ("token_tolerance", ""),
    ("allow_private_addresses", ""),
    ("require_attestation", ""),
    ("audit.keep_answers", "keep_answers"),
    ("audit.require", "require"),
    ("nostr.relays", "relays"),
    ("nostr.lightning_network", "lightning_network"),
    ("nostr.coins_per_sat", "coins_per_sat"),
    ("nostr.max_quote", "max_quote"),
    ("zerog.indexer", "indexer"),
    ("zerog.storage_fee_limit", "storage_fee_limit"),
    ("zerog.rpc_url", "network_rpc_url"),
    ("zerog.coins_per_0g", "coins_per_0g"),
    ("zerog.require_signed", "require_signed"),
];

#[derive(Args)]
pub(crate) struct Config {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List each setting with where it comes from. This is the default
    Show,
    /// Print one setting
    Get {
        /// Its key in config.toml
        key: String,
    },
    /// Write one setting to config.toml
    Set {
        /// Such as daily_limit, or routing.prefer for one in a table
        key: String,
        /// A list has commas between its parts
        #[arg(allow_hyphen_values = true)]
        value: String,
    },
    /// Take one setting out of config.toml
    Unset {
        /// Its key
        key: String,
    },
}

#[derive(Serialize)]
struct Setting {
    key: String,
    value: String,
    from: &'static str,
}

impl Config {
    pub(crate) fn run(self, flags: Flags, output: Output) -> Result<()> {
        let mut file = ConfigFile::open(&flags.home()?)?;
        let loaded = Settings::load(flags);
        let key = match self.action.unwrap_or(Action::Show) {
            Action::Show => return show(&file, &loaded?, output),
            Action::Get { key } => {
                let (key, all) = (ConfigFile::spelling(&key), in_effect(&file, &loaded?));
                let found = all.iter().find(|setting| setting.key == key);
                let setting = found.context("that is not set. `infertab config` lists what is")?;
                output.result(setting, &setting.value);
                return Ok(());
            }
            Action::Set { key, value } => file.set(&key, &value).map(|()| key)?,
            Action::Unset { key } => {
                ensure!(file.unset(&key), "{} does not have that key", file.path.display());
                key
            }
        };
        let (key, before) =
            (ConfigFile::spelling(&key), ConfigFile::open(&arguments::flags().home()?)?);
        file.save()?;
        // Some values are checked only together, or when they are used.
        let usable = Settings::load(arguments::flags()).and_then(|settings| match key.as_str() {
            "rpc_url" if file.entries().iter().any(|(key, _)| key == "rpc_url") => {
                settings.rpc_urls().map(drop)
            }
            _ => Ok(()),
        });
        match usable {
            Err(error) if loaded.is_ok() => return before.save().and(Err(error)),
            Err(error) => note(format!("warning: {}", describe(&error))),
            Ok(()) => {}
        }
        if overridden().any(|setting| setting.key == key) {
            note(format!(
                "warning: a flag or a variable sets `{key}` too, and comes before the file"
            ));
        }
        let path = file.path.to_string_lossy();
        output.result(&json!({"key": key, "config": path}), format!("Changed `{key}` in {path}."));
        Ok(())
    }
}

fn overridden() -> impl Iterator<Item = Setting> {
    OVERRIDABLE.into_iter().filter_map(|(key, id)| {
        let (texts, is_flag) = arguments::given(if id.is_empty() { key } else { id })?;
        let from = if is_flag { "flag" } else { "environment" };
        Some(Setting { key: key.into(), value: texts.join(","), from })
    })
}

/// What a preset implies. Without one, defaults depend on a chain that is not asked here.
fn defaults(settings: &Settings) -> Vec<(&'static str, String)> {
    let (Some(preset), Some(currency)) = (settings.preset, settings.known_currency()) else {
        return Vec::new();
    };
    let (budget, rules) = match currency.is_dollar() {
        true => (Budget::dollars(), Rules::dollars()),
        false => Default::default(),
    };
    let daily = rules.ledger_per_day.unwrap_or(rules.per_day);
    let Budget { per_request, per_provider, top_up, relay_fee, lost_responses, per_job, .. } =
        budget;
    let amounts = [daily, per_request, per_provider, top_up, relay_fee, lost_responses, per_job];
    let amounts = AMOUNTS.into_iter().zip(amounts.map(|amount| amount.to_string()));
    let chain = [
        ("rpc_url", preset.rpc_url.into()),
        ("ledger", preset.ledger.to_string()),
        ("chain_id", preset.chain_id.to_string()),
    ];
    chain.into_iter().chain(amounts).collect()
}

fn in_effect(file: &ConfigFile, settings: &Settings) -> Vec<Setting> {
    let stored = file.entries().into_iter().filter(|(key, _)| key != "version");
    let stored = stored.filter(|(key, _)| {
        !(settings.leaves_stored_chain && ["rpc_url", "ledger", "chain_id"].contains(&key.as_str()))
    });
    let stored = stored.map(|(key, value)| Setting { key, value, from: "file" });
    let usual = defaults(settings).into_iter();
    let usual = usual.map(|(key, value)| Setting { key: key.into(), value, from: "default" });
    let mut all = Vec::<Setting>::new();
    for setting in overridden().chain(stored).chain(usual) {
        if all.iter().all(|earlier| earlier.key != setting.key) {
            all.push(setting);
        }
    }
    all.sort_by_key(|setting| {
        OVERRIDABLE.iter().position(|(key, _)| *key == setting.key).unwrap_or(usize::MAX)
    });
    all
}

/// The rest of a URL often holds an API key, so only `get` prints it.
fn origins(urls: &str) -> String {
    let origin = |url: Url| {
        let origin = url.origin().ascii_serialization();
        let is_bare = url.as_str().trim_end_matches('/') == origin;
        if is_bare { origin } else { format!("{origin}/…") }
    };
    let urls = urls.split(',').filter_map(|url| url.trim().parse().ok());
    urls.map(origin).collect::<Vec<_>>().join(",")
}

fn show(file: &ConfigFile, settings: &Settings, output: Output) -> Result<()> {
    let (mut all, currency) = (in_effect(file, settings), settings.known_currency());
    for setting in all.iter_mut().filter(|it| {
        it.key.ends_with("rpc_url") || ["nostr.relays", "zerog.indexer"].contains(&it.key.as_str())
    }) {
        setting.value = origins(&setting.value);
    }
    let rows = all.iter().map(|Setting { key, value, from }| {
        let is_amount = AMOUNTS.contains(&key.as_str()) || key.contains("_price");
        let symbol = currency.as_ref().filter(|_| is_amount).map(|currency| format!(" {currency}"));
        vec![key.clone(), format!("{value}{}", symbol.unwrap_or_default()), (*from).into()]
    });
    let path = file.path.to_string_lossy();
    let text = match all.is_empty() {
        true => format!("Nothing is set. `infertab init` writes {path}."),
        false => format!("{}\n\nThe file is {path}.", table(&["KEY", "VALUE", "FROM"], rows)),
    };
    output.result(&json!({"config": path, "settings": all, "currency": currency}), text);
    Ok(())
}
