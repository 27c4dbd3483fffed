use alloy::{
    network::TransactionBuilder,
    primitives::{Address, keccak256},
    rpc::types::TransactionRequest,
    sol_types::{SolCall, SolConstructor},
};
use infertab_protocol::{Amount, Currency, Domain};
use url::Url;

use crate::{
    ChainError, Mined, Preset, Rpc, RpcOptions, Wallet,
    abi::{self, Erc20, InferenceServing, Ledger, TokenLedger, request},
    platform::boxed,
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

    /// The known ledger of the [`Preset`] with this name, through its chain's public node.
    pub fn named(name: &str) -> Result<Self, String> {
        let preset = Preset::named(name)?;
        let rpc_url = preset.rpc_url.parse::<Url>().map_err(|error| error.to_string())?;
        Ok(Self { chain_id: Some(preset.chain_id), ..Self::new(rpc_url, preset.ledger) })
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
    token: Option<Address>,
    unit: Amount,
    currency: Currency,
}

impl Chain {
    /// Connects, and checks that the ledger is there.
    pub async fn connect(network: &Network) -> Result<Self, ChainError> {
        let rpc = Rpc::connect_with(&network.rpc_url, network.chain_id, &network.rpc).await?;
        Self::at(rpc, network.ledger).await
    }

    /// Deploys a new ledger for the chain's own coin. `lock_time` is how many seconds a provider has
    /// to claim. A [`Blueprint`](crate::Blueprint) deploys one at a known address, or for a token.
    pub async fn deploy(rpc: Rpc, wallet: &dyn Wallet, lock_time: u32) -> Result<Self, ChainError> {
        let arguments = Ledger::constructorCall { lockTime: lock_time }.abi_encode();
        let request = TransactionRequest::default()
            .with_deploy_code([&Ledger::BYTECODE[..], &arguments].concat());
        let receipt = rpc.transact(wallet, request).await?;
        Self::at(rpc, receipt.contract_address.ok_or(ChainError::Failed(receipt.transaction_hash))?)
            .await
    }

    /// Uses the deployment at `ledger`, and checks that it is there. At a [`Preset`]'s address, it
    /// also checks the code.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn at(rpc: Rpc, ledger: Address) -> Result<Self, ChainError> {
        let (chain_id, code) = (rpc.chain_id(), rpc.code(ledger).await?);
        match Preset::at(chain_id, ledger) {
            Some(_) if code.is_empty() => return Err(ChainError::NotDeployed(ledger)),
            Some(preset) if keccak256(&code) != preset.code_hash => {
                return Err(ChainError::WrongCode(ledger));
            }
            _ => {}
        }
        let serving =
            rpc.view(ledger, Ledger::INFERENCECall, None).await.map_err(|error| match error {
                ChainError::Revert(_) => ChainError::NoContract { address: ledger, chain_id },
                other => other,
            })?;
        let lock_time = rpc.view(serving, InferenceServing::LOCK_TIMECall, None).await?.into();
        let tuning = Domain::new(chain_id, rpc.view(ledger, Ledger::FINE_TUNINGCall, None).await?);
        let (mut token, mut unit, mut currency) =
            (None, Amount::from_units(1), Currency::of_chain(chain_id));
        // Nodes agree on no way to report a revert without a reason, so the code itself is asked.
        if code.windows(4).any(|bytes| bytes == TokenLedger::TOKENCall::SELECTOR) {
            if rpc.code(tuning.contract()).await?.is_empty() {
                return Err(ChainError::NotDeployed(ledger));
            }
            let held = *token.insert(rpc.view(ledger, TokenLedger::TOKENCall, None).await?);
            unit = abi::amount(rpc.view(ledger, TokenLedger::scaleCall, None).await?);
            let symbol = rpc.view(held, Erc20::symbolCall, None).await.unwrap_or_default();
            currency = Currency::of_token(chain_id, held, &symbol);
        }
        let domain = Domain::new(chain_id, serving);
        Ok(Self { rpc, ledger, domain, tuning, lock_time, token, unit, currency })
    }

    /// The ERC-20 that the ledger holds, unless it holds the chain's own coin.
    pub fn token(&self) -> Option<Address> {
        self.token
    }

    /// The least that can move into or out of a wallet. Fees can be finer.
    pub fn unit(&self) -> Amount {
        self.unit
    }

    /// What the ledger's amounts are in.
    pub fn currency(&self) -> &Currency {
        &self.currency
    }

    /// What gas is paid in.
    pub fn gas_currency(&self) -> Currency {
        Currency::of_chain(self.rpc.chain_id())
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
