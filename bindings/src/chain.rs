use alloy::{
    network::TransactionBuilder,
    primitives::{Address, U256},
    rpc::types::TransactionRequest,
    sol_types::{SolCall, SolConstructor},
};
use infertab_protocol::{Amount, Domain};
use url::Url;

use crate::{
    ChainError, Mined, Rpc, RpcOptions, Wallet,
    abi::{InferenceServing, Ledger},
};

/// Where a deployment is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Network {
    /// A node's HTTP endpoint.
    pub rpc_url: Url,
    /// The ledger contract, which knows the others.
    pub ledger: Address,
    /// When set, a node on any other chain is refused.
    pub chain_id: Option<u64>,
    /// More URLs, and fees of one's own.
    pub rpc: RpcOptions,
}

impl Network {
    /// The deployment at `ledger`, on whichever chain the node serves.
    pub fn new(rpc_url: Url, ledger: Address) -> Self {
        Self { rpc_url, ledger, chain_id: None, rpc: RpcOptions::default() }
    }
}

/// A connection to one deployment. It is cheap to clone.
#[derive(Clone)]
pub struct Chain {
    rpc: Rpc,
    ledger: Address,
    domain: Domain,
    tuning: Domain,
    lock_time: u64,
}

impl Chain {
    /// Connects, and checks that the ledger is there.
    pub async fn connect(network: &Network) -> Result<Self, ChainError> {
        let rpc = Rpc::connect_with(&network.rpc_url, network.chain_id, &network.rpc).await?;
        Self::at(rpc, network.ledger).await
    }

    /// Deploys the contracts. `lock_time` is how many seconds a provider has to claim.
    pub async fn deploy(rpc: Rpc, wallet: &dyn Wallet, lock_time: u32) -> Result<Self, ChainError> {
        let arguments = Ledger::constructorCall { lockTime: lock_time }.abi_encode();
        let request = TransactionRequest::default()
            .with_deploy_code([&Ledger::BYTECODE[..], &arguments].concat());
        let receipt = rpc.transact(wallet, request).await?;
        Self::at(rpc, receipt.contract_address.ok_or(ChainError::Failed(receipt.transaction_hash))?)
            .await
    }

    /// Uses the deployment at `ledger`, and checks that it is there.
    pub async fn at(rpc: Rpc, ledger: Address) -> Result<Self, ChainError> {
        let chain_id = rpc.chain_id();
        let serving =
            rpc.view(ledger, Ledger::INFERENCECall, None).await.map_err(|error| match error {
                ChainError::Revert(_) => ChainError::NoContract { address: ledger, chain_id },
                other => other,
            })?;
        let lock_time = rpc.view(serving, InferenceServing::LOCK_TIMECall, None).await?.into();
        let tuning = Domain::new(chain_id, rpc.view(ledger, Ledger::FINE_TUNINGCall, None).await?);
        Ok(Self { rpc, ledger, domain: Domain::new(chain_id, serving), tuning, lock_time })
    }

    /// The node.
    pub fn rpc(&self) -> &Rpc {
        &self.rpc
    }

    /// The ledger contract.
    pub fn ledger(&self) -> Address {
        self.ledger
    }

    /// The inference contract.
    pub fn serving(&self) -> Address {
        self.domain.contract()
    }

    /// The fine-tuning contract.
    pub fn tuning(&self) -> Address {
        self.tuning.contract()
    }

    /// What signatures for fine-tuning are bound to.
    pub fn tuning_domain(&self) -> &Domain {
        &self.tuning
    }

    /// What signatures for inference are bound to.
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// The seconds that a provider has to claim after a retrieval request, revocation or expiry.
    pub fn lock_time(&self) -> u64 {
        self.lock_time
    }

    /// Calls the ledger in a transaction that carries `value`.
    pub async fn call_ledger(
        &self,
        wallet: &dyn Wallet,
        call: impl SolCall,
        value: Amount,
    ) -> Result<Mined, ChainError> {
        self.rpc.transact(wallet, request(self.ledger, &call, value)).await
    }

    /// Calls the inference contract in a transaction.
    pub async fn call_serving(
        &self,
        wallet: &dyn Wallet,
        call: impl SolCall,
    ) -> Result<Mined, ChainError> {
        self.call(wallet, self.serving(), call).await
    }

    /// Calls any contract in a transaction.
    pub async fn call(
        &self,
        wallet: &dyn Wallet,
        to: Address,
        call: impl SolCall,
    ) -> Result<Mined, ChainError> {
        self.rpc.transact(wallet, request(to, &call, Amount::ZERO)).await
    }
}

/// A call to a contract that carries `value`.
pub fn request(to: Address, call: &impl SolCall, value: Amount) -> TransactionRequest {
    let request = TransactionRequest::default().to(to).with_input(call.abi_encode());
    request.value(U256::from(value.units()))
}
