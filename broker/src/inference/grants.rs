use alloy::primitives::TxHash;
use infertab_bindings::{GrantState, Revert, abi::InferenceServing};
use infertab_protocol::{Address, Amount, B256, Grant, Service};
use serde::Serialize;

use super::{Inference, setup::TRANSFER_GAS};
use crate::Error;

/// This device's grant with one provider.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct GrantSummary {
    /// The grant's id.
    pub id: B256,
    /// The grant.
    #[serde(flatten)]
    pub grant: Grant,
    /// The highest total signed on it, which is the most that the provider can claim.
    pub signed: Amount,
    /// The fees accepted on it. The rest of `signed` is an advance.
    pub accepted: Amount,
    /// What the chain knows of it.
    #[serde(flatten)]
    pub state: GrantState,
}

impl Inference {
    /// This device's current grants.
    pub async fn grants(&self) -> Result<Vec<GrantSummary>, Error> {
        let user = self.0.user()?;
        let statement = self.0.chain.statement(user).await?.ok_or(Revert::NoLedger(user))?;
        let mut summaries = Vec::new();
        for account in statement
            .sub_accounts
            .iter()
            .filter(|account| account.serving == self.0.chain.serving())
        {
            let mut entry = self.0.tab(account.provider).await?;
            let tab = entry.tab();
            let Some(grant) = tab.grant.map(|grant| grant.signed.message) else { continue };
            let states =
                self.0.chain.standing(user, account.provider, &[grant], None).await?.grants;
            let state = states.first().copied().unwrap_or_default();
            summaries.push(GrantSummary {
                id: grant.id(),
                grant,
                signed: tab.total,
                accepted: tab.accepted,
                state,
            });
        }
        Ok(summaries)
    }

    /// Ends this device's grant with `provider`, which can still claim for the lock time.
    pub async fn revoke(&self, provider: Address) -> Result<TxHash, Error> {
        let mut entry = self.0.tab(provider).await?;
        let grant = entry.tab().grant.ok_or(Error::NoGrant(provider))?.signed.message;
        let transaction =
            self.0.call_serving(InferenceServing::revokeGrantCall { grant: grant.into() }).await?;
        entry.tab().retire();
        entry.commit().await?;
        Ok(transaction)
    }

    /// Ends every grant with `provider`, on all devices, lost ones included.
    pub async fn revoke_all(&self, provider: Address) -> Result<TxHash, Error> {
        let transaction = self.0.call_serving(InferenceServing::revokeAllCall { provider }).await?;
        // The revocation stands even when this device's state is unreadable.
        if let Ok(mut entry) = self.0.tab(provider).await {
            entry.tab().retire();
            entry.commit().await?;
        }
        Ok(transaction)
    }

    /// Accepts the provider's current signer and prices, and returns its services. After the first
    /// header, the broker never accepts a new signer or a higher price by itself.
    pub async fn acknowledge(&self, provider: Address) -> Result<Vec<Service>, Error> {
        let mut entry = self.0.tab(provider).await?;
        let signer =
            self.0.chain.signer(provider).await?.ok_or(Revert::UnknownProvider(provider))?;
        let services = self.0.chain.services(Some(provider)).await?;
        if self.0.chain.standing(self.0.user()?, provider, &[], None).await?.acknowledged_signer
            != Some(signer)
        {
            if self.0.chain.token().is_some() && !self.0.has_gas(TRANSFER_GAS).await? {
                self.acknowledge_from_wallet(entry.tab(), provider, signer).await?;
            } else {
                let call = InferenceServing::acknowledgeSignerCall { provider, signer };
                self.0.call_serving(call).await?;
            }
        }
        let tab = entry.tab();
        for service in &services {
            if let Some(known) = tab.services.get_mut(&service.offer.name) {
                known.offer = service.offer.clone();
            }
        }
        tab.signer = Some(signer);
        tab.mark_stale();
        entry.commit().await?;
        Ok(services)
    }
}
