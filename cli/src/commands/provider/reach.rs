//! Whether buyers have a way to each service: a public URL, or Nostr relays.

use anyhow::{Result, anyhow};
use infertab_bindings::Chain;
use infertab_broker::Reach;
use infertab_markets::{config::Config as NostrConfig, event::kinds, relay::Relays};
use infertab_protocol::Address;
use infertab_provider::Config;
use infertab_zerog as zerog;
use url::Url;

use super::service_names;
use crate::output::note;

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

/// Fails if the file names relays, and none of them answers.
pub(crate) async fn check_relays(config: &Config) -> Result<()> {
    let Some(nostr) = NostrConfig::of(config)? else { return Ok(()) };
    let answered = Relays::new(nostr.relays).watch([kinds([0]).limit(0)]).await.map(drop);
    answered.map_err(|error| anyhow!("{error}. Check `relays` under [nostr]"))
}

/// Fails if a service would be listed that no buyer could reach. One that is on chain already was
/// the operator's choice, and a restart must not stop it, so that only draws a warning.
pub(super) async fn check(
    config: &Config,
    reach: Reach,
    chain: &Chain,
    provider: Address,
) -> Result<()> {
    let Err(private) = check_is_public(config, reach) else { return Ok(()) };
    let (mut unreachable, mut why) = (needing_url(config)?, private);
    if let Err(silent) = check_relays(config).await {
        unreachable = service_names(config).into_iter().map(String::from).collect();
        why = anyhow!("{silent}. Without them, {why}");
    }
    if unreachable.is_empty() {
        return Ok(());
    }
    let (services, tuning) =
        (chain.services(Some(provider)).await?, chain.tuning_services(Some(provider)).await?);
    let services = services.iter().map(|it| (&it.offer.name, &it.offer.url));
    let listed: Vec<_> =
        services.chain(tuning.iter().map(|it| (&it.offer.name, &it.offer.url))).collect();
    let base = format!("{}/", public_url(config));
    let is_listed = |name| listed.iter().any(|old| old.0 == name && old.1.starts_with(&base));
    if !unreachable.iter().all(is_listed) {
        return Err(why);
    }
    note(format!("warning: {why}"));
    Ok(())
}
