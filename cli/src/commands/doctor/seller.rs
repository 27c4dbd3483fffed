//! The checks of a seller. They send no transaction, and work before the gateway's first start.

use std::{path::Path, time::Duration};

use anyhow::{Result, anyhow, bail, ensure};
use infertab_bindings::Chain;
use infertab_broker::Reach;
use infertab_markets::{check_wallet, config::Config as NostrConfig};
use infertab_protocol::{Address, Amount};
use infertab_provider::{Accounts, Config, config::Location, engine_obstacle, visit};

use super::{
    chain::{contracts, node},
    findings::{Findings, Status},
};
use crate::{
    commands::provider::{
        load_whole,
        reach::{check_is_public, check_relays, needing_url, public_url},
        service_names,
    },
    output::{describe, money, spinner},
    settings::{PROVIDER_WALLET_VARIABLE, Settings, lightning_wallet},
};

/// Enough to list a service, claim a batch and pay it out.
const GAS_NEEDED: u64 = 2_000_000;

pub(super) async fn examine(path: &Path, settings: &Settings) -> Findings {
    let mut findings = Findings::default();
    let file = async |()| {
        let config = load_whole(path)?;
        let message = format!("{} offers {}", path.display(), service_names(&config).join(", "));
        Ok((config, message))
    };
    let Some(config) = findings.check("file", Some(()), file).await else { return findings };
    let wallet = async |()| {
        let address = settings.keys.provider_wallet(config.keystore.as_deref())?.address();
        Ok((address, address.to_string()))
    };
    // The wallet may ask for its password, which a spinner would write over.
    let provider = findings.check("wallet", Some(()), wallet).await;
    let _wait = spinner("Checking");
    let rpc = findings.check("rpc", Some(()), async |()| node(settings).await).await;
    let chain = findings.check("contracts", rpc, async |rpc| contracts(settings, rpc).await).await;
    let on_chain = chain.as_ref().zip(provider);
    findings.check("gas", on_chain, async |(chain, at)| gas(settings, chain, at).await).await;
    for service in &config.services {
        let (name, model) = (&service.name, &service.model);
        let (status, message) = match engine_obstacle(&config, service).await {
            Ok(None) => (Status::Ok, format!("{name}: it serves {model}")),
            Ok(Some(why)) if !service.launches.is_empty() => {
                (Status::Warning, format!("{name}: it {why}. The gateway starts it"))
            }
            Ok(Some(why)) => (
                Status::Failed,
                format!(
                    "{name}: it {why}. Check that it runs, and `engine_url`, `model` and `engine_key_env`"
                ),
            ),
            Err(error) => (Status::Failed, format!("{name}: {error}")),
        };
        findings.add("engine", status, message);
    }
    if let Ok(Some(nostr)) = NostrConfig::of(&config) {
        let relays = async |()| Ok((check_relays(&config).await?, "one answers".into()));
        findings.check("relays", Some(()), relays).await;
        lightning(&nostr, &mut findings).await;
    }
    let book = async |(chain, at)| book(&config, chain, at).await;
    let is_served = findings.check("book", on_chain, book).await;
    if let Some((chain, provider)) = on_chain {
        let reach = settings.reach.unwrap_or(Reach::usual_on(chain.rpc()));
        let is_served = is_served == Some(true);
        for (name, outcome) in [
            ("url", url(&config, reach, provider, is_served).await),
            ("listings", listings(&config, chain, provider, is_served).await),
        ] {
            let (status, message) =
                outcome.unwrap_or_else(|error| (Status::Failed, describe(&error)));
            findings.add(name, status, message);
        }
        cautions(&config, chain)
            .into_iter()
            .for_each(|it| findings.add("settings", Status::Warning, it));
    }
    findings
}

async fn lightning(nostr: &NostrConfig, findings: &mut Findings) {
    let shortfalls = match lightning_wallet(PROVIDER_WALLET_VARIABLE) {
        Ok(Some(wallet)) => check_wallet(nostr, wallet).await,
        Ok(None) => return,
        Err(error) => return findings.add("lightning", Status::Failed, describe(&error)),
    };
    if shortfalls.is_empty() {
        findings.add("lightning", Status::Ok, "the wallet serves every market");
    }
    for shortfall in shortfalls {
        let status = if shortfall.stops_sales { Status::Failed } else { Status::Warning };
        findings.add("lightning", status, shortfall.to_string());
    }
}

async fn gas(settings: &Settings, chain: &Chain, provider: Address) -> Result<((), String)> {
    let (rpc, coin) = (chain.rpc(), chain.gas_currency());
    settings.check_key(provider, Some(rpc))?;
    let held = rpc.balance(provider).await?;
    let needed = Amount::from_units(rpc.fees().await?.most) * GAS_NEEDED;
    let holds = format!("the wallet holds {}", coin.show(held));
    ensure!(
        held >= needed,
        "{holds}, and listing and claiming can take {}. Send {coin} to {provider}",
        coin.show(needed)
    );
    Ok(((), holds))
}

/// Passes on whether a gateway is running.
async fn book(config: &Config, chain: &Chain, provider: Address) -> Result<(bool, String)> {
    let accounts = match Accounts::open(config, chain.clone()).await {
        Err(error) if error.is_book_missing() => {
            return Ok((false, format!("{} is set up at the first start", config.book)));
        }
        opened => opened?,
    };
    let owner = accounts.provider();
    ensure!(
        owner == provider,
        "it belongs to {owner}. Use that wallet, or set `book` to a new one"
    );
    let (is_served, claimable) = (accounts.is_served().await?, money(accounts.claimable().await?));
    let kind = if matches!(config.book, Location::File(_)) { "SQLite" } else { "PostgreSQL" };
    Ok((is_served, format!("in {kind}, with {claimable} to claim")))
}

async fn url(
    config: &Config,
    reach: Reach,
    provider: Address,
    is_served: bool,
) -> Result<(Status, String)> {
    let (url, needing) = (public_url(config), needing_url(config)?);
    if needing.is_empty() {
        return Ok((Status::Ok, "none is needed, since buyers come through Nostr relays".into()));
    }
    check_is_public(config, reach)?;
    if !is_served {
        return Ok((Status::Warning, format!("{url} is not tried, since no gateway is running")));
    }
    if config.public_url.is_none() && config.listen.port() == 0 {
        return Ok((Status::Ok, "the gateway takes a new port at each start".into()));
    }
    let service = config.services.iter().find(|service| needing.contains(&service.name));
    let base = service.map_or_else(|| format!("{url}/v1"), |service| service.offer(&url, "").url);
    match visit(&reach.client(Duration::from_secs(10))?, &base, provider).await {
        Ok(()) if reach == Reach::Public && url.starts_with("http:") => Ok((
            Status::Warning,
            format!("{url} leads here, but without TLS anyone on the way can read prompts"),
        )),
        Ok(()) => Ok((Status::Ok, format!("{url} leads to this provider"))),
        Err(why) if config.check_public_url => Err(anyhow!(why)),
        Err(why) => Ok((Status::Warning, why)),
    }
}

async fn listings(
    config: &Config,
    chain: &Chain,
    provider: Address,
    is_served: bool,
) -> Result<(Status, String)> {
    let (listed, tuning) =
        (chain.services(Some(provider)).await?, chain.tuning_services(Some(provider)).await?);
    let is_current = |name: &&str| match config.services.iter().find(|it| it.name == *name) {
        Some(service) => listed.iter().map(|it| &it.offer).any(|old| {
            let base = old.url.rsplit_once("/services/").map_or("", |(base, _)| base);
            let url = config.public_url.as_ref().map_or(base, |url| url.as_str());
            *old == service.offer(url, &old.verifiability)
        }),
        None => tuning.iter().any(|old| old.offer.name == *name),
    };
    let (current, others): (Vec<_>, Vec<_>) =
        service_names(config).into_iter().partition(is_current);
    Ok(match (is_served, others.is_empty()) {
        (true, true) => (Status::Ok, format!("{} on chain, as in the file", current.join(", "))),
        (true, false) => bail!(
            "not on chain as in the file: {}. The gateway's log says why, unless it needs a restart to read the file",
            others.join(", ")
        ),
        (false, _) if listed.is_empty() && tuning.is_empty() => {
            (Status::Ok, "none yet. `infertab provider serve` makes them".into())
        }
        (false, _) => bail!(
            "services are listed, and no gateway is running. Start it, or remove them with `infertab provider retire`"
        ),
    })
}

fn cautions(config: &Config, chain: &Chain) -> Vec<String> {
    let mut cautions = config.doubts(chain.currency());
    if config.chain.confirmations == 0 && !chain.rpc().is_dev() {
        cautions.push("`confirmations` is 0, so a deposit is served on before it is final".into());
    }
    cautions
}
