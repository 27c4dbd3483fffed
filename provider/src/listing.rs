//! Makes the chain list exactly the configured services.

use infertab_bindings::{Wallet, abi::InferenceServing};
use infertab_protocol::{Address, Offer};

use crate::{Error, Till};

enum Step {
    SetSigner,
    Put(Box<Offer>),
    Remove(String),
}

/// Sends a transaction only for what differs, so a restart needs neither gas nor the wallet's turn.
pub(crate) async fn publish(
    till: &Till,
    wallet: &dyn Wallet,
    signer: Address,
    offers: &[Offer],
) -> Result<(), Error> {
    if steps(till, signer, offers).await?.is_empty() {
        return Ok(());
    }
    let sender = till.sender(wallet);
    let work = async {
        // Another replica may have done it meanwhile.
        for step in steps(till, signer, offers).await? {
            match step {
                Step::SetSigner => {
                    tracing::info!(%signer, "setting the receipt signer");
                    sender.call(InferenceServing::setSignerCall { signer }).await?
                }
                Step::Put(offer) => {
                    tracing::info!(service = offer.name, "listing");
                    sender.call(InferenceServing::putServiceCall { offer: (*offer).into() }).await?
                }
                Step::Remove(name) => {
                    tracing::info!(service = name, "removing");
                    sender.call(InferenceServing::removeServiceCall { name }).await?
                }
            };
        }
        Ok(())
    };
    till.book.with_wallet(&till.name, work).await
}

async fn steps(till: &Till, signer: Address, offers: &[Offer]) -> Result<Vec<Step>, Error> {
    let new_signer = till.chain.signer(till.provider).await? != Some(signer);
    let listed: Vec<Offer> = till
        .chain
        .services(Some(till.provider))
        .await?
        .into_iter()
        .map(|service| service.offer)
        .collect();
    let puts = offers
        .iter()
        .filter(|offer| !listed.contains(offer))
        .map(|offer| Step::Put(offer.clone().into()));
    let gone = listed.iter().filter(|old| offers.iter().all(|offer| offer.name != old.name));
    Ok(new_signer
        .then_some(Step::SetSigner)
        .into_iter()
        .chain(puts)
        .chain(gone.map(|old| Step::Remove(old.name.clone())))
        .collect())
}
