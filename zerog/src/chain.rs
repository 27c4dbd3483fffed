//! Reading and calling one deployment of 0G's contracts.

use alloy::{
    network::TransactionBuilder, primitives::U256, providers::Provider,
    rpc::types::TransactionRequest, sol_types::SolCall,
};
use infertab_bindings::{Rpc, abi::amount};
use infertab_protocol::{Address, Amount};
use serde::Serialize;

use crate::{
    Error, Network, Service, TuningService,
    abi::{Inference, LedgerManager, Refund, Tuning},
};

/// The most that the contract lists in one call.
const PAGE: usize = 50;
const MOST_PAGES: usize = 200;

/// What a sub-account pays for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs)]
pub enum Kind {
    Inference,
    FineTuning,
}

/// The money that one provider can take.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SubAccount {
    /// The provider.
    pub provider: Address,
    /// What it pays for.
    pub kind: Kind,
    /// All of it, the pending refund included.
    pub balance: Amount,
    /// What has been asked back.
    pub pending_refund: Amount,
    /// When the first of that can be retrieved, in Unix seconds.
    pub unlocks_at: Option<u64>,
}

/// A connection to 0G's contracts. It needs no wallet, and is cheap to clone.
#[derive(Clone)]
pub struct Chain {
    pub(crate) rpc: Rpc,
    pub(crate) network: Network,
    /// What the ledger calls the inference contract.
    inference_name: String,
}

impl Chain {
    /// Connects, and checks that the ledger knows the inference contract.
    pub async fn connect(network: &Network) -> Result<Self, Error> {
        let url = network
            .rpc_url
            .as_ref()
            .ok_or(Error::Request("0G's custom addresses need an RPC URL".into()))?;
        Self::on(Rpc::connect_with(url, network.chain_id, &network.rpc).await?, network).await
    }

    pub(crate) async fn on(rpc: Rpc, network: &Network) -> Result<Self, Error> {
        let mut chain = Self { rpc, network: network.clone(), inference_name: String::new() };
        chain.inference_name = chain
            .view(network.ledger, LedgerManager::getServiceInfoCall { service: network.inference })
            .await?
            .fullName;
        // Coins are about to be sent to these addresses, so both must answer.
        chain.lock_time(Kind::Inference).await.map(|_| chain)
    }

    /// The node.
    pub fn rpc(&self) -> &Rpc {
        &self.rpc
    }

    pub(crate) fn contract(&self, kind: Kind) -> Address {
        match kind {
            Kind::Inference => self.network.inference,
            Kind::FineTuning => self.network.fine_tuning,
        }
    }

    pub(crate) async fn name(&self, kind: Kind) -> Result<String, Error> {
        match kind {
            Kind::Inference => Ok(self.inference_name.clone()),
            Kind::FineTuning => Ok(self
                .view(
                    self.network.ledger,
                    LedgerManager::getServiceInfoCall { service: self.contract(kind) },
                )
                .await?
                .fullName),
        }
    }

    pub(crate) async fn simulate<C: SolCall>(
        &self,
        request: TransactionRequest,
    ) -> Result<C::Return, Error> {
        let (from, to) = (
            request.from.unwrap_or_default(),
            TransactionBuilder::to(&request).unwrap_or_default(),
        );
        let block = self.rpc.present().await?;
        let data = self.rpc.node().call(request).block(block).await.map_err(|error| {
            let reverted =
                error.as_error_resp().filter(|refusal| refusal.message.contains("revert"));
            match reverted.map(|refusal| refusal.as_revert_data().unwrap_or_default()) {
                Some(data) => Error::of_revert(&data),
                None => self.rpc.explain_send(error, from).into(),
            }
        })?;
        C::abi_decode_returns(&data).map_err(|_| {
            Error::Request(format!(
                "there is no 0G contract at {to} on chain {}. Check the network and its RPC URL",
                self.rpc.chain_id()
            ))
        })
    }

    pub(crate) async fn view<C: SolCall>(&self, to: Address, call: C) -> Result<C::Return, Error> {
        self.simulate::<C>(TransactionRequest::default().with_to(to).with_input(call.abi_encode()))
            .await
    }

    /// How many seconds a refund waits.
    pub async fn lock_time(&self, kind: Kind) -> Result<u64, Error> {
        Ok(self.view(self.contract(kind), Inference::lockTimeCall {}).await?.saturating_to())
    }

    /// The inference services whose signer 0G has acknowledged. No other can be paid.
    pub async fn services(&self) -> Result<Vec<Service>, Error> {
        let mut all = Vec::new();
        for offset in (0..MOST_PAGES).map(|page| page * PAGE) {
            let call = Inference::getAllServicesCall {
                offset: U256::from(offset),
                limit: U256::from(PAGE),
            };
            let page = self.view(self.network.inference, call).await?;
            all.extend(
                page.services.into_iter().map(Service::from).filter(|service| service.acknowledged),
            );
            if page.total <= U256::from(offset + PAGE) {
                break;
            }
        }
        Ok(all)
    }

    /// One provider's inference service.
    pub async fn service(&self, provider: Address) -> Result<Service, Error> {
        self.view(self.network.inference, Inference::getServiceCall { provider })
            .await
            .map(Service::from)
    }

    /// The fine-tuning services.
    pub async fn tuning_services(&self) -> Result<Vec<TuningService>, Error> {
        Ok(self
            .view(self.network.fine_tuning, Tuning::getAllServicesCall {})
            .await?
            .into_iter()
            .map(Into::into)
            .collect())
    }

    /// One provider's fine-tuning service.
    pub async fn tuning_service(&self, provider: Address) -> Result<TuningService, Error> {
        self.view(self.network.fine_tuning, Tuning::getServiceCall { provider })
            .await
            .map(Into::into)
    }

    pub(crate) async fn account(
        &self,
        user: Address,
        provider: Address,
    ) -> Result<Option<Inference::Account>, Error> {
        match self.view(self.network.inference, Inference::getAccountCall { user, provider }).await
        {
            Err(Error::NoAccount(_)) => Ok(None),
            account => account.map(Some),
        }
    }

    /// A user's sub-account with one provider.
    pub async fn sub_account(
        &self,
        user: Address,
        provider: Address,
        kind: Kind,
    ) -> Result<SubAccount, Error> {
        let (balance, pending, refunds, valid): (_, _, Vec<Refund>, U256) = match kind {
            Kind::Inference => {
                let account =
                    self.account(user, provider).await?.ok_or(Error::NoAccount(provider))?;
                (
                    account.balance,
                    account.pendingRefund,
                    account.refunds,
                    account.validRefundsLength,
                )
            }
            Kind::FineTuning => {
                let account = self
                    .view(self.network.fine_tuning, Tuning::getAccountCall { user, provider })
                    .await?;
                (
                    account.balance,
                    account.pendingRefund,
                    account.refunds,
                    account.validRefundsLength,
                )
            }
        };
        let asked = refunds
            .iter()
            .take(valid.saturating_to())
            .map(|refund| refund.createdAt.saturating_to::<u64>())
            .min();
        let unlocks_at = match asked {
            Some(asked) => Some(asked + self.lock_time(kind).await?),
            None => None,
        };
        Ok(SubAccount {
            provider,
            kind,
            balance: amount(balance),
            pending_refund: amount(pending),
            unlocks_at,
        })
    }
}

pub(crate) fn units(amount: Amount) -> U256 {
    U256::from(amount.units())
}

impl Inference::Account {
    /// What has not been asked back.
    pub(crate) fn free(&self) -> Amount {
        amount(self.balance.saturating_sub(self.pendingRefund))
    }
}
