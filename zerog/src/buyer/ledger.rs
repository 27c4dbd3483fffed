//! Moving money by hand.

use infertab_bindings::abi::amount;
use infertab_protocol::{Address, Amount};
use serde::Serialize;

use super::Buyer;
use crate::{Chain, Error, Kind, SubAccount, abi::LedgerManager, chain::units};

/// The most that one retrieval takes.
const PROVIDERS_PER_CALL: usize = 20;

/// A ledger on 0G.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Statement {
    /// What is in no sub-account.
    pub available: Amount,
    /// That, and all sub-accounts.
    pub total: Amount,
    /// The sub-accounts.
    pub accounts: Vec<SubAccount>,
}

impl Chain {
    /// Anyone's balances. It needs no key.
    pub async fn statement(&self, user: Address) -> Result<Statement, Error> {
        let mut accounts = Vec::new();
        let ledger = self.view(self.network.ledger, LedgerManager::getLedgerCall { user }).await?;
        for kind in [Kind::Inference, Kind::FineTuning] {
            let call =
                LedgerManager::getLedgerProvidersCall { user, serviceName: self.name(kind).await? };
            for provider in self.view(self.network.ledger, call).await? {
                accounts.push(self.sub_account(user, provider, kind).await?);
            }
        }
        Ok(Statement {
            available: amount(ledger.availableBalance),
            total: amount(ledger.totalBalance),
            accounts,
        })
    }
}

impl Buyer {
    async fn on_ledger(
        &self,
        call: impl alloy::sol_types::SolCall,
        value: Amount,
    ) -> Result<(), Error> {
        self.send(self.0.chain.network.ledger, call, value).await
    }

    /// Adds to the ledger, or opens it. That takes at least 3.
    pub async fn deposit(&self, amount: Amount) -> Result<(), Error> {
        self.on_ledger(LedgerManager::depositFundCall {}, amount).await
    }

    /// Pays back to the wallet. It must leave nothing available, or at least 3.
    pub async fn refund(&self, amount: Amount) -> Result<(), Error> {
        self.on_ledger(LedgerManager::refundCall { amount: units(amount) }, Amount::ZERO).await
    }

    /// The balances.
    pub async fn statement(&self) -> Result<Statement, Error> {
        self.0.chain.statement(self.user()).await
    }

    /// Fails unless the provider replies. A top-up asks this by itself.
    pub async fn probe_provider(&self, provider: Address, kind: Kind) -> Result<(), Error> {
        let url = match kind {
            Kind::Inference => self.0.chain.service(provider).await?.url,
            Kind::FineTuning => self.0.chain.tuning_service(provider).await?.url,
        };
        self.reach(&url).await
    }

    /// Moves money to a sub-account, where its provider can take all of it. The first transfer
    /// takes at least 1. Top-ups start over with their whole budget.
    pub async fn transfer(
        &self,
        provider: Address,
        kind: Kind,
        amount: Amount,
    ) -> Result<(), Error> {
        match kind {
            Kind::Inference => drop(self.0.chain.service(provider).await?),
            Kind::FineTuning => drop(self.0.chain.tuning_service(provider).await?),
        }
        self.on_ledger(self.moving(provider, kind, amount).await?, Amount::ZERO).await?;
        self.start_over(provider, kind).await;
        Ok(())
    }

    pub(super) async fn moving(
        &self,
        provider: Address,
        kind: Kind,
        amount: Amount,
    ) -> Result<LedgerManager::transferFundCall, Error> {
        Ok(LedgerManager::transferFundCall {
            provider,
            serviceName: self.0.chain.name(kind).await?,
            amount: units(amount),
        })
    }

    /// Takes back the refunds that are unlocked, and asks for all the rest, from one provider or
    /// from all. So it is called twice, the lock time apart.
    pub async fn retrieve(&self, provider: Option<Address>) -> Result<(), Error> {
        let (mut accounts, now) = (
            self.statement().await?.accounts,
            self.0.chain.rpc.head().await?.timestamp.max(super::web::now()),
        );
        accounts.retain(|account| provider.is_none_or(|provider| provider == account.provider));
        if let (Some(provider), []) = (provider, &accounts[..]) {
            return Err(Error::NoAccount(provider));
        }
        accounts.retain(|account| {
            account.balance > account.pending_refund
                || account.unlocks_at.is_some_and(|at| at <= now)
        });
        for kind in [Kind::Inference, Kind::FineTuning] {
            let providers: Vec<_> = accounts
                .iter()
                .filter(|account| account.kind == kind)
                .map(|account| account.provider)
                .collect();
            for providers in providers.chunks(PROVIDERS_PER_CALL) {
                let call = LedgerManager::retrieveFundCall {
                    providers: providers.into(),
                    serviceName: self.0.chain.name(kind).await?,
                };
                self.on_ledger(call, Amount::ZERO).await?;
                for provider in providers {
                    self.start_over(*provider, kind).await;
                }
            }
        }
        Ok(())
    }

    /// The money has moved, so a journal that fails here must not make it look otherwise.
    async fn start_over(&self, provider: Address, kind: Kind) {
        if kind == Kind::Inference {
            let reset = self.dealings(provider, |dealings| {
                dealings.earlier_fees += std::mem::take(&mut dealings.fees);
                dealings.moved = Amount::ZERO;
            });
            reset.await.inspect_err(|error| tracing::warn!("{error}")).ok();
        }
    }
}
