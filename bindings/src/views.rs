//! What the contracts know, in the protocol's types.

use alloy::primitives::{Address, U256};
use infertab_protocol::{Amount, Grant, Service};
use serde::Serialize;

use crate::{
    Chain, ChainError,
    abi::{InferenceServing, Ledger, amount},
    platform::boxed,
};

/// A user's money with one provider.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Funds {
    /// Everything in the sub-account, the pending refund included.
    pub balance: Amount,
    /// What the user has asked back. The provider may still claim from it.
    pub pending_refund: Amount,
    /// When the pending refund can be collected, in Unix seconds.
    pub unlock_at: Option<u64>,
}

impl Funds {
    fn new(balance: u128, pending_refund: u128, unlock_at: u64) -> Self {
        Self {
            balance: Amount::from_units(balance),
            pending_refund: Amount::from_units(pending_refund),
            unlock_at: (unlock_at != 0).then_some(unlock_at),
        }
    }

    /// What can back new requests.
    pub fn spendable(&self) -> Amount {
        self.balance - self.pending_refund
    }
}

/// One of a ledger's sub-accounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SubAccount {
    /// The serving contract that holds it.
    pub serving: Address,
    /// The provider that can claim from it.
    pub provider: Address,
    /// Its money.
    #[serde(flatten)]
    pub funds: Funds,
}

/// A user's whole ledger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Statement {
    /// The wallet.
    pub user: Address,
    /// What can be refunded at once, or moved to a sub-account.
    pub available: Amount,
    /// The available balance and all sub-accounts.
    pub total: Amount,
    /// Each sub-account ever funded.
    pub sub_accounts: Vec<SubAccount>,
}

/// What the chain knows about a grant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct GrantState {
    /// What the provider has claimed on it.
    pub claimed: Amount,
    /// When it was revoked, alone or with its epoch.
    pub revoked_at: Option<u64>,
    /// Whether the contract holds the user's consent to it.
    pub registered: bool,
}

impl GrantState {
    /// The `revoked_at` of a grant that has ended with no time to claim, because its user has left.
    pub const RELEASED: u64 = 1;

    /// When `grant` stops being served. It stays claimable for the lock time after that.
    pub fn ends_at(&self, grant: &Grant) -> u64 {
        self.revoked_at.unwrap_or(u64::MAX).min(grant.expiry)
    }
}

/// A sub-account and some of its grants, at one block.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Standing {
    /// The sub-account's money.
    pub funds: Funds,
    /// The epoch that a new grant must name.
    pub epoch: u32,
    /// The signer that the user last acknowledged.
    pub acknowledged_signer: Option<Address>,
    /// The state of each grant asked about, in order.
    pub grants: Vec<GrantState>,
}

impl Chain {
    /// A user's ledger, if they have one. A token ledger opens with its first deposit, so there
    /// everyone has one.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn statement(&self, user: Address) -> Result<Option<Statement>, ChainError> {
        let ledger = self.rpc().view(self.ledger(), Ledger::getLedgerCall { user }, None).await?;
        let sub_accounts = ledger.subAccounts.iter().map(|account| SubAccount {
            serving: account.serving,
            provider: account.provider,
            funds: Funds::new(
                account.funds.balance,
                account.funds.pendingRefund,
                account.funds.unlockAt,
            ),
        });
        Ok((ledger.open || self.token().is_some()).then(|| Statement {
            user,
            available: Amount::from_units(ledger.available),
            total: amount(ledger.total),
            sub_accounts: sub_accounts.collect(),
        }))
    }

    /// A user's available balance, if they have a ledger.
    pub async fn available(&self, user: Address) -> Result<Option<Amount>, ChainError> {
        let entry = self.rpc().view(self.ledger(), Ledger::availableOfCall { user }, None).await?;
        Ok(entry.open.then_some(Amount::from_units(entry.available)))
    }

    /// A user's standing with a provider, at a block or else at the latest.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn standing(
        &self,
        user: Address,
        provider: Address,
        grants: &[Grant],
        block: Option<u64>,
    ) -> Result<Standing, ChainError> {
        let grants = grants.iter().map(|grant| (*grant).into()).collect();
        let call = InferenceServing::standingOfCall { user, provider, grants };
        let standing = self.rpc().view(self.serving(), call, block).await?;
        let grants = standing.grants.iter().map(|state| GrantState {
            claimed: Amount::from_units(state.claimed),
            revoked_at: (state.revokedAt != 0).then_some(state.revokedAt),
            registered: state.registered,
        });
        Ok(Standing {
            funds: Funds::new(
                standing.funds.balance,
                standing.funds.pendingRefund,
                standing.funds.unlockAt,
            ),
            epoch: standing.epoch,
            acknowledged_signer: Some(standing.acknowledgedSigner)
                .filter(|signer| !signer.is_zero()),
            grants: grants.collect(),
        })
    }

    /// One service.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn service(&self, provider: Address, name: &str) -> Result<Service, ChainError> {
        let call = InferenceServing::getServiceCall { provider, name: name.into() };
        Ok(self.rpc().view(self.serving(), call, None).await?.into())
    }

    /// The services of one provider, or of all. It reads page by page, at one block.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn services(&self, provider: Option<Address>) -> Result<Vec<Service>, ChainError> {
        let block = self.rpc().head().await?.number;
        let mut services = Vec::new();
        loop {
            let call = InferenceServing::listServicesCall {
                provider: provider.unwrap_or_default(),
                offset: U256::from(services.len()),
                limit: U256::MAX,
            };
            let listed = self.rpc().view(self.serving(), call, Some(block)).await?;
            let exhausted = listed.page.is_empty();
            services.extend(listed.page.into_iter().map(Service::from));
            if exhausted || U256::from(services.len()) >= listed.total {
                return Ok(services);
            }
        }
    }

    /// The key that signs a provider's receipts, if it has set one.
    pub async fn signer(&self, provider: Address) -> Result<Option<Address>, ChainError> {
        self.signer_in(self.serving(), provider).await
    }

    /// A provider's signer in any serving contract.
    pub async fn signer_in(
        &self,
        serving: Address,
        provider: Address,
    ) -> Result<Option<Address>, ChainError> {
        let signer =
            self.rpc().view(serving, InferenceServing::signerOfCall { provider }, None).await?;
        Ok(Some(signer).filter(|signer| !signer.is_zero()))
    }

    /// What a provider has claimed for inference and not yet withdrawn.
    pub async fn earnings(&self, provider: Address) -> Result<Amount, ChainError> {
        self.earnings_in(self.serving(), provider).await
    }

    /// What a provider can withdraw from any serving contract.
    pub async fn earnings_in(
        &self,
        serving: Address,
        provider: Address,
    ) -> Result<Amount, ChainError> {
        self.rpc()
            .view(serving, InferenceServing::earningsOfCall { provider }, None)
            .await
            .map(amount)
    }
}
