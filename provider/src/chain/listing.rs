//! Makes the chain list exactly the configured services.

use infertab_bindings::{
    Wallet,
    abi::{FineTuningServing, InferenceServing},
};
use infertab_protocol::{Address, Offer, tuning};

use crate::{Accounts, Error};

pub(crate) struct Wanted<'a> {
    /// `None` leaves it as it is.
    pub(crate) signer: Option<Address>,
    pub(crate) offers: &'a [Offer],
    pub(crate) tuning: Option<&'a tuning::Offer>,
    /// The services whose listings stay as they are, if they have any.
    pub(crate) untouched: &'a [&'a str],
}

/// The first address of each is of a serving contract. Both take these two calls alike.
enum Step {
    SetSigner(Address, Address),
    Remove(Address, String),
    Put(Box<Offer>),
    PutTuning(Box<tuning::Offer>),
}

impl Accounts {
    /// Removes all of the provider's services from the ledger. Starting a gateway lists them again.
    pub async fn delist(&self, wallet: &dyn Wallet) -> Result<(), Error> {
        publish(self, wallet, &Wanted { signer: None, offers: &[], tuning: None, untouched: &[] })
            .await
    }
}

/// Sends a transaction only for what differs, so a restart needs neither gas nor the wallet's turn.
pub(crate) async fn publish(
    accounts: &Accounts,
    wallet: &dyn Wallet,
    wanted: &Wanted<'_>,
) -> Result<(), Error> {
    if steps(accounts, wanted).await?.is_empty() {
        return Ok(());
    }
    let sender = accounts.sender(wallet);
    let work = async {
        // Another replica may have done it meanwhile.
        for step in steps(accounts, wanted).await? {
            match step {
                Step::SetSigner(serving, signer) => {
                    tracing::info!(%signer, "setting the signer");
                    sender.call_at(serving, InferenceServing::setSignerCall { signer }).await?
                }
                Step::Remove(serving, name) => {
                    tracing::info!(service = name, "removing");
                    sender.call_at(serving, InferenceServing::removeServiceCall { name }).await?
                }
                Step::Put(offer) => {
                    tracing::info!(service = offer.name, "listing");
                    sender.call(InferenceServing::putServiceCall { offer: (*offer).into() }).await?
                }
                Step::PutTuning(offer) => {
                    tracing::info!(service = offer.name, "listing");
                    let call = FineTuningServing::putServiceCall { offer: (*offer).into() };
                    sender.call_at(accounts.chain.tuning(), call).await?
                }
            };
        }
        Ok(())
    };
    accounts.book.with_wallet(&accounts.name, work).await
}

async fn steps(accounts: &Accounts, wanted: &Wanted<'_>) -> Result<Vec<Step>, Error> {
    let (chain, mut steps) = (&accounts.chain, Vec::new());
    for serving in [chain.serving()].into_iter().chain(wanted.tuning.map(|_| chain.tuning())) {
        if let Some(signer) = wanted.signer
            && chain.signer_in(serving, accounts.provider).await? != Some(signer)
        {
            steps.push(Step::SetSigner(serving, signer));
        }
    }

    let may_remove = |name: &str| !wanted.untouched.contains(&name);
    let listed = chain.services(Some(accounts.provider)).await?;
    for offer in wanted.offers.iter().filter(|offer| listed.iter().all(|old| old.offer != **offer))
    {
        steps.push(Step::Put(offer.clone().into()));
    }
    for old in listed
        .into_iter()
        .filter(|old| wanted.offers.iter().all(|offer| offer.name != old.offer.name))
        .filter(|old| may_remove(&old.offer.name))
    {
        steps.push(Step::Remove(chain.serving(), old.offer.name));
    }

    let listed = chain.tuning_services(Some(accounts.provider)).await?;
    if let Some(offer) = wanted.tuning.filter(|offer| listed.iter().all(|old| old.offer != **offer))
    {
        steps.push(Step::PutTuning(offer.clone().into()));
    }
    for old in listed
        .into_iter()
        .filter(|old| wanted.tuning.is_none_or(|offer| offer.name != old.offer.name))
        .filter(|old| may_remove(&old.offer.name))
    {
        steps.push(Step::Remove(chain.tuning(), old.offer.name));
    }
    Ok(steps)
}
