//! Takes a buyer from nothing to ready. It asks only for what no setting gives, and is safe to repeat.

use std::time::Duration;

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Result, ensure};
use clap::Args;
use infertab_bindings::{Chain, Preset};
use infertab_broker::routing::Rules;
use infertab_protocol::{Address, Amount, Currency, chains::KnownChain};
use serde_json::json;

use super::doctor;
use crate::{
    arguments,
    output::{self, Output, facts, note, picture, waiting},
    qr, questions,
    settings::{AMOUNTS, ConfigFile, RoutingFlags, Settings},
    signals,
};

/// Settings that are written down when a flag or a variable gives them.
const KEPT: [&str; 9] = [
    "rpc_url",
    "ledger",
    "chain_id",
    "daily_limit",
    "request_limit",
    "budget",
    "top_up",
    "relay_fee",
    "allow_private_addresses",
];

#[derive(Args)]
pub(crate) struct Init {
    /// Ask nothing and wait for nothing, as when there is no terminal
    #[arg(long, short)]
    yes: bool,
}

impl Init {
    pub(super) async fn run(self, given: &Settings, output: Output) -> Result<()> {
        let asks = !self.yes && !output.json && questions::is_attended();
        let mut file = ConfigFile::open(&given.home)?;
        let preset = choose_network(given, asks)?;
        if given.leaves_stored_chain || preset != given.preset {
            leave_network(&mut file);
        }
        if let Some(preset) = preset {
            file.set("network", preset.name)?;
        }
        for key in KEPT {
            if let Some((texts, _)) = arguments::given(key) {
                file.set(key, &texts.join(","))?;
            }
        }
        let key = wallet(given)?;
        if arguments::given("keystore").or_else(|| arguments::given("account")).is_some() {
            file.set("keystore", &std::path::absolute(given.keys.path())?.to_string_lossy())?;
        }
        file.save()?;

        let mut settings = Settings::load(arguments::flags())?;
        let chain = settings.chain().await.ok();
        settings.check_key(key.address(), chain.as_ref().map(Chain::rpc))?;
        let currency = chain.as_ref().map(|chain| chain.currency().clone());
        let currency = currency.or_else(|| settings.known_currency());
        currency.iter().for_each(output::set_currency);
        if let (None, Some(currency)) = (settings.daily_limit(), &currency)
            && let Some(limit) = choose_daily_limit(currency, asks)?
        {
            file.set("daily_limit", &limit.to_string())?;
            file.save()?;
            settings = Settings::load(arguments::flags())?;
        }
        let address = key.address();
        settings.keys.remember(key);

        let rules = settings.rules(RoutingFlags::from_environment()?);
        let rules = settings.rules_on(chain.as_ref(), rules);
        let daily_limit = rules.ledger_per_day.unwrap_or(rules.per_day);
        let chain_id = chain.as_ref().map(|chain| chain.rpc().chain_id()).or(settings.chain_id);
        let network = match chain_id.map(|id| KnownChain::with_id(id).ok_or(id)) {
            Some(Ok(known)) => known.name.into(),
            Some(Err(id)) => format!("chain {id}"),
            None => "the ledger's chain".into(),
        };
        if !output.json {
            let summary = facts([
                ("Network", network.clone()),
                ("Wallet", address.to_string()),
                ("Daily limit", output::money(daily_limit)),
                ("Settings", file.path.display().to_string()),
            ]);
            output.result(&(), summary);
            fund(chain.as_ref(), address, &network, asks).await?;
        }

        let findings = doctor::examine(&settings, rules).await;
        let document = json!({
            "network": preset.map(|preset| preset.name), "chainId": chain_id,
            "ledger": settings.network()?.ledger, "currency": currency, "address": address,
            "dailyLimit": daily_limit, "config": file.path.to_string_lossy(),
            "ready": findings.is_well(), "checks": findings,
        });
        if !output.json {
            findings.show();
        }
        let next = match findings.is_well() {
            true => {
                "Ready. `infertab services` lists the models. Ask one with `infertab chat -m MODEL`, or run `infertab proxy` for an app."
            }
            false => {
                "The settings are saved. Mend what is marked above, and check again with `infertab doctor`."
            }
        };
        output.result(&document, format!("\n{next}"));
        Ok(())
    }
}

/// A limit that was chosen for test money must not become one in dollars.
fn leave_network(file: &mut ConfigFile) {
    let had_ledger = ["network", "ledger"].map(|key| file.unset(key)).contains(&true);
    for key in ["rpc_url", "chain_id"] {
        file.unset(key);
    }
    for key in AMOUNTS.into_iter().filter(|key| had_ledger && file.unset(key)) {
        note(format!("`{key}` was in the other network's currency, so it is back at its default."));
    }
}

/// `None` for a ledger that the settings give by its address.
fn choose_network(settings: &Settings, asks: bool) -> Result<Option<&'static Preset>> {
    if settings.preset.is_some() || settings.network().is_ok() {
        return settings.network().map(|_| settings.preset);
    }
    let names: Vec<_> = Preset::ALL.iter().map(|preset| preset.name).collect();
    ensure!(asks, "give --network with one of {}, or --rpc-url and --ledger", names.join(", "));
    let rows = Preset::ALL.iter().map(|preset| {
        let is_test = KnownChain::with_id(preset.chain_id).is_some_and(|chain| chain.is_test);
        let worth = if is_test { "test money" } else { "real money" };
        let gas = if preset.currency().is_dollar() { "needs no gas" } else { "needs gas" };
        vec![preset.name.into(), preset.currency().to_string(), format!("{worth}, {gas}")]
    });
    note(output::table(&[], rows));
    loop {
        match Preset::named(&questions::ask("Which network?", "base-sepolia")?) {
            Ok(preset) => return Ok(Some(preset)),
            Err(why) => note(why),
        }
    }
}

fn wallet(settings: &Settings) -> Result<PrivateKeySigner> {
    if settings.keys.has_wallet() {
        return settings.keys.wallet();
    }
    let (key, path) = (PrivateKeySigner::random(), settings.keys.path());
    note(
        "Making a wallet. To use one of your own, stop here and run `infertab wallet import` first.",
    );
    settings.keys.store(&key, path)?;
    note(format!("Back up {} and its password: nothing else opens this wallet.", path.display()));
    Ok(key)
}

/// `None` leaves the defaults in place.
fn choose_daily_limit(currency: &Currency, asks: bool) -> Result<Option<Amount>> {
    let usual = Rules::dollars().ledger_per_day.filter(|_| currency.is_dollar());
    let usual = usual.unwrap_or(Rules::default().per_day).to_string();
    let question = format!("The most to spend in a day, in {currency}?");
    if !asks {
        return Ok(None);
    }
    loop {
        match questions::ask(&question, &usual)?.parse::<Amount>() {
            Ok(limit) => return Ok(Some(limit)),
            Err(why) => note(why.to_string()),
        }
    }
}

/// Shows an empty wallet's address, and can wait for money to arrive there.
async fn fund(chain: Option<&Chain>, address: Address, network: &str, waits: bool) -> Result<()> {
    let is_funded = async || match chain {
        Some(chain) => {
            let in_ledger =
                chain.statement(address).await.ok().flatten().map(|ledger| ledger.total);
            in_ledger.max(chain.wallet_balance(address).await.ok()) > Some(Amount::ZERO)
        }
        None => false,
    };
    if is_funded().await {
        note("");
        return Ok(());
    }
    let currency = output::currency();
    note(format!(
        "\nSend {currency} on {network} to your wallet, and never to the ledger's address:\n"
    ));
    picture(&qr::lines(&address.to_string())?);
    note(format!("\n{address}\n"));
    if waits && chain.is_some() {
        let arrival = async {
            while !is_funded().await {
                tokio::time::sleep(Duration::from_secs(2)).await;
            }
        };
        tokio::select! {
            () = waiting(format!("Waiting for {currency}. Ctrl-C skips this"), arrival) => {}
            () = signals::stop_requested()? => {}
        }
    }
    Ok(())
}
