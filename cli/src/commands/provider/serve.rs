//! Runs a gateway.

use std::sync::Arc;

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Result, anyhow};
use infertab_bindings::{Chain, SignerWallet};
use infertab_broker::Reach;
use infertab_markets::{
    Seller, config::Config as NostrConfig, event::keys_from, lightning::Connection,
};
use infertab_protocol::{Address, SigningKey};
use infertab_provider::{Builder, Config, Provider};
use infertab_zerog as zerog;
use serde_json::json;
use url::Url;

use super::service_names;
use crate::{
    daemon::allow_open_files,
    output::{Output, table, waiting},
    settings::{PROVIDER_WALLET_VARIABLE, Settings, lightning_wallet},
    signals,
};

/// The services that buyers reach only at the gateway's URL. Others are also sold through relays.
pub(crate) fn needing_url(config: &Config) -> Result<Vec<String>> {
    let (nostr, on_zerog) = (NostrConfig::of(config)?, zerog::Config::of(config)?);
    let needs_url = |name: &&str| {
        !nostr.as_ref().is_some_and(|nostr| nostr.carries(name))
            || on_zerog.as_ref().is_some_and(|table| table.service == *name)
    };
    Ok(service_names(config).into_iter().filter(needs_url).map(String::from).collect())
}

pub(crate) fn public_url(config: &Config) -> String {
    let url = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/').into());
    url.unwrap_or_else(|| format!("http://{}", config.listen))
}

/// Fails if buyers with this `reach` would refuse the gateway's URL without looking it up.
pub(crate) fn check_is_public(config: &Config, reach: Reach) -> Result<()> {
    let url = public_url(config);
    let name = url.parse::<Url>()?.domain().unwrap_or("a.b").trim_end_matches('.').to_owned();
    let is_local_name = name.rsplit_once('.').is_none_or(|(_, ending)| {
        ["localhost", "local", "lan", "home", "internal", "arpa"].contains(&ending)
    });
    match reach == Reach::Public && (is_local_name || reach.check(&url).is_err()) {
        true => Err(anyhow!(
            "{url} is a private address, which buyers on this chain refuse. Set `public_url` to where they reach the gateway, or sell through Nostr relays. On a network of your own, give --allow-private-addresses"
        )),
        false => Ok(()),
    }
}

/// A URL that is on chain already was the operator's choice, and a restart must not undo it.
async fn is_listed_there(config: &Config, chain: &Chain, provider: Address) -> Result<bool> {
    let services = chain.services(Some(provider)).await?.into_iter().map(|it| it.offer.url);
    let tuning = chain.tuning_services(Some(provider)).await?.into_iter().map(|it| it.offer.url);
    let start = format!("{}/", public_url(config));
    Ok(services.chain(tuning).any(|url| url.starts_with(&start)))
}

/// Starts a gateway. Its receipt signer and its Nostr key are derived from the wallet key, so there
/// is no second key to store.
pub(crate) async fn start(
    config: Config,
    chain: Chain,
    key: PrivateKeySigner,
    lightning: Option<Connection>,
) -> Result<Provider> {
    let purpose = format!("infertab receipt signer {}", config.signer_generation);
    let signer = SigningKey::derive(key.to_bytes(), purpose.as_bytes());
    let nostr = NostrConfig::of(&config)?
        .map(|nostr| Seller::new(nostr, keys_from(key.to_bytes()), lightning))
        .transpose()?;
    let wallet = Arc::new(SignerWallet(key));
    let zerog = zerog::Config::of(&config)?.map(|table| zerog::Seller::new(table, wallet.clone()));
    let needing_url = needing_url(&config)?;
    let builder = Provider::builder(config, chain, wallet, signer)
        .list_only_what_works(|service| needing_url.iter().any(|name| name == service));
    let builder = nostr.into_iter().fold(builder, Builder::door);
    Ok(zerog.into_iter().fold(builder, Builder::door).start().await?)
}

pub(super) async fn run(config: Config, settings: &Settings, output: Output) -> Result<()> {
    let key = settings.keys.provider_wallet(config.keystore.as_deref())?;
    let (address, chain) = (key.address(), settings.chain().await?);
    settings.check_key(address, Some(chain.rpc()))?;
    let public = check_is_public(&config, settings.reach.unwrap_or(Reach::usual_on(chain.rpc())));
    if public.is_err()
        && !needing_url(&config)?.is_empty()
        && !is_listed_there(&config, &chain, address).await?
    {
        return public;
    }
    let nostr = NostrConfig::of(&config)?.map(|_| keys_from(key.to_bytes()).public_key());
    allow_open_files();
    let mut stop = std::pin::pin!(signals::stop_requested()?);
    let provider = tokio::select! {
        provider = start(config, chain, key, lightning_wallet(PROVIDER_WALLET_VARIABLE)?) => provider?,
        () = &mut stop => return Ok(()),
    };
    let withheld = provider.withheld();
    let row = |name: &String, models: String, url: &String| {
        let listed = if withheld.contains_key(name) { "not yet" } else { "yes" };
        vec![name.clone(), models, listed.into(), url.clone()]
    };
    let services = provider.offers().iter().map(|it| row(&it.name, it.model.clone(), &it.url));
    let rows = services.chain(provider.tuning_offer().map(|offer| {
        let models: Vec<&str> = offer.models.iter().map(|model| model.name.as_str()).collect();
        row(&offer.name, models.join(", "), &offer.url)
    }));
    let waits = withheld.iter().map(|(name, why)| {
        format!("\n\nwarning: `{name}` is not listed yet, because {why}. It is listed as soon as that is mended.")
    });
    output.result(
        &json!({
            "provider": address, "listen": provider.address(), "services": provider.offers(),
            "fineTuning": provider.tuning_offer(), "nostrKey": nostr, "withheld": withheld,
        }),
        format!(
            "Serving as {address} on {}.{}\n\n{}{}",
            provider.address(),
            nostr.map(|key| format!("\nIts Nostr key is {key}.")).unwrap_or_default(),
            table(&["SERVICE", "MODEL", "LISTED", "ENDPOINT"], rows),
            waits.collect::<String>()
        ),
    );
    stop.await;
    waiting("Letting requests end", provider.stop()).await;
    Ok(())
}
