//! Makes the chain list exactly the configured services.

use infertab_bindings::{Chain, Wallet, abi::InferenceServing};
use infertab_protocol::{Address, Offer};

use crate::Error;

/// Sends a transaction only for what differs.
pub(crate) async fn publish(
    chain: &Chain,
    wallet: &dyn Wallet,
    signer: Address,
    offers: &[Offer],
) -> Result<(), Error> {
    let provider = wallet.address();
    if chain.signer(provider).await? != Some(signer) {
        chain.call_serving(wallet, InferenceServing::setSignerCall { signer }).await?;
        tracing::info!(%signer, "set the receipt signer");
    }
    let listed: Vec<Offer> =
        chain.services(Some(provider)).await?.into_iter().map(|service| service.offer).collect();
    for offer in offers.iter().filter(|offer| !listed.contains(offer)) {
        chain
            .call_serving(wallet, InferenceServing::putServiceCall { offer: offer.clone().into() })
            .await?;
        tracing::info!(service = offer.name, "listed");
    }
    for gone in listed.into_iter().filter(|old| offers.iter().all(|offer| offer.name != old.name)) {
        chain
            .call_serving(wallet, InferenceServing::removeServiceCall { name: gone.name.clone() })
            .await?;
        tracing::info!(service = gone.name, "removed");
    }
    Ok(())
}
