//! Runs a gateway.

use std::sync::Arc;

use alloy::signers::local::PrivateKeySigner;
use anyhow::Result;
use infertab_bindings::{Chain, SignerWallet};
use infertab_broker::Reach;
use infertab_markets::{
    Seller, check_wallet, config::Config as NostrConfig, event::keys_from, lightning::Connection,
};
use infertab_protocol::SigningKey;
use infertab_provider::{Builder, Config, Provider};
use infertab_zerog as zerog;
use serde_json::json;

use super::reach;
use crate::{
    daemon::allow_open_files,
    output::{Output, table, waiting},
    settings::{PROVIDER_WALLET_VARIABLE, Settings, lightning_wallet},
    signals,
};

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
    let storage = zerog::storage::StorageConfig::of(&config)?
        .zip(config.fine_tuning.as_ref())
        .map(|(table, tuning)| {
            let (ledger, wallet) = (chain.rpc().clone(), wallet.clone());
            zerog::storage::ProviderStorage::new(table, ledger, wallet, &tuning.work)
        })
        .transpose()?;
    let needing_url = reach::needing_url(&config)?;
    let builder = Provider::builder(config, chain, wallet, signer)
        .list_only_what_works(|service| needing_url.iter().any(|name| name == service));
    let builder = storage.into_iter().fold(builder, Builder::public_storage);
    let builder = nostr.into_iter().fold(builder, Builder::door);
    Ok(zerog.into_iter().fold(builder, Builder::door).start().await?)
}

pub(super) async fn run(config: Config, settings: &Settings, output: Output) -> Result<()> {
    let key = settings.keys.provider_wallet(config.keystore.as_deref())?;
    let (address, chain) = (key.address(), settings.chain().await?);
    settings.check_key(address, Some(chain.rpc()))?;
    reach::check(&config, settings.reach.unwrap_or(Reach::usual_on(chain.rpc())), &chain, address)
        .await?;
    let (table_of_nostr, lightning) =
        (NostrConfig::of(&config)?, lightning_wallet(PROVIDER_WALLET_VARIABLE)?);
    let nostr = table_of_nostr.as_ref().map(|_| keys_from(key.to_bytes()).public_key());
    let checked = async {
        match table_of_nostr.zip(lightning.clone()) {
            Some((nostr, wallet)) => Ok(check_wallet(&nostr, wallet).await),
            None => Ok(Vec::new()),
        }
    };
    let started = async { tokio::try_join!(start(config, chain, key, lightning.clone()), checked) };
    allow_open_files();
    let mut stop = std::pin::pin!(signals::stop_requested()?);
    let (provider, shortfalls) = tokio::select! {
        started = started => started?,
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
    let waits = waits.chain(shortfalls.iter().map(|it| format!("\n\nwarning: {it}.")));
    output.result(
        &json!({
            "provider": address, "listen": provider.address(), "services": provider.offers(),
            "fineTuning": provider.tuning_offer(), "nostrKey": nostr, "withheld": withheld,
            "lightningWallet": shortfalls,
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
