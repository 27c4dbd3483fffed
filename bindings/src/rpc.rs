use std::time::Duration;

use alloy::{
    eips::{BlockId, BlockNumberOrTag},
    network::TransactionBuilder,
    primitives::{Address, B256, Bytes, TxHash, U64},
    providers::{Provider, RootProvider},
    rpc::{client::RpcClient, types::TransactionRequest},
    serde::quantity,
    sol_types::{SolCall, SolEvent},
    transports::{RpcError, TransportError, TransportErrorKind},
};
use infertab_protocol::{Amount, text::one_line};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use url::Url;

use crate::{ChainError, Revert, Wallet, abi, platform, root_cause};

const SEND_ATTEMPTS: u32 = 8;
const CONFIRMATION_WAIT: Duration = Duration::from_secs(180);

/// A block. Reading no more of it suits chains whose blocks differ, and keeps the wasm small.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Head {
    /// Its number.
    #[serde(with = "quantity")]
    pub number: u64,
    /// Its time, in Unix seconds.
    #[serde(with = "quantity")]
    pub timestamp: u64,
    /// Its hash.
    pub hash: B256,
    /// Its parent's hash.
    #[serde(rename = "parentHash")]
    pub parent: B256,
}

/// What a transaction did.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Mined {
    /// Its hash.
    pub transaction_hash: TxHash,
    /// The contract that it deployed.
    pub contract_address: Option<Address>,
    #[serde(with = "quantity")]
    status: bool,
    logs: Vec<Emitted>,
}

#[derive(Clone, Debug, Deserialize)]
struct Emitted {
    address: Address,
    topics: Vec<B256>,
    data: Bytes,
}

impl Mined {
    /// Its events of one type, from one contract.
    pub fn events<E: SolEvent>(&self, contract: Address) -> impl Iterator<Item = E> {
        let own = self.logs.iter().filter(move |log| log.address == contract);
        own.filter_map(|log| E::decode_raw_log(log.topics.iter().copied(), &log.data).ok())
    }
}

/// What a transaction offers for each unit of gas.
#[derive(Clone, Copy, Debug)]
pub struct Fees {
    /// The most it pays.
    pub most: u128,
    /// The validator's share, on a chain with EIP-1559.
    pub tip: Option<u128>,
}

impl Fees {
    /// Sets these fees on a transaction.
    pub fn apply(self, transaction: TransactionRequest) -> TransactionRequest {
        match self.tip {
            Some(tip) => transaction.max_fee_per_gas(self.most).max_priority_fee_per_gas(tip),
            None => transaction.gas_price(self.most),
        }
    }
}

/// A connection to a node.
#[derive(Clone)]
pub struct Rpc {
    node: RootProvider,
    origin: String,
    chain_id: u64,
}

impl Rpc {
    /// Connects over HTTP, and refuses any chain but `expected_chain` when that is given.
    pub async fn connect(url: &Url, expected_chain: Option<u64>) -> Result<Self, ChainError> {
        let http = platform::http_client(Duration::from_secs(30))?;
        let client = RpcClient::new_http_with_client(http, url.clone());
        Self::over(client, url.origin().ascii_serialization(), expected_chain).await
    }

    /// Connects over any transport, such as a browser wallet's. `origin` names it in errors. A
    /// [`ChainError`] that the transport returns as a custom error is passed on as it is.
    pub async fn over(
        client: RpcClient,
        origin: String,
        expected_chain: Option<u64>,
    ) -> Result<Self, ChainError> {
        let mut rpc = Self { node: RootProvider::new(client), origin, chain_id: 0 };
        rpc.chain_id = rpc.ask::<U64>("eth_chainId", json!([])).await?.to();
        match expected_chain {
            Some(expected) if expected != rpc.chain_id => {
                Err(ChainError::WrongChain { expected, actual: rpc.chain_id })
            }
            _ => Ok(rpc),
        }
    }

    /// The alloy provider underneath.
    pub fn node(&self) -> &RootProvider {
        &self.node
    }

    /// The chain's id.
    pub fn chain_id(&self) -> u64 {
        self.chain_id
    }

    /// Whether the chain has the id that anvil and Hardhat give a local one.
    pub fn is_dev(&self) -> bool {
        self.chain_id() == 31337
    }

    /// The latest block.
    pub async fn head(&self) -> Result<Head, ChainError> {
        self.block(BlockNumberOrTag::Latest)
            .await?
            .ok_or_else(|| ChainError::Refused("it has no latest block".into()))
    }

    /// A block of the chain that the node now follows.
    pub async fn block(&self, which: BlockNumberOrTag) -> Result<Option<Head>, ChainError> {
        self.ask("eth_getBlockByNumber", json!([which, false])).await
    }

    /// What a transaction did, once it is mined. One that failed is an error.
    pub async fn mined(&self, hash: TxHash) -> Result<Option<Mined>, ChainError> {
        match self.ask::<Option<Mined>>("eth_getTransactionReceipt", json!([hash])).await? {
            Some(Mined { status: false, .. }) => Err(ChainError::Failed(hash)),
            mined => Ok(mined),
        }
    }

    /// All calls share one instance of alloy's request machinery, which is large.
    async fn ask<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, ChainError> {
        serde_json::from_value(self.call(method, params).await.map_err(|e| self.explain(e))?)
            .map_err(|_| self.explain(RpcError::NullResp))
    }

    async fn call(&self, method: &'static str, params: Value) -> Result<Value, TransportError> {
        self.node.client().request(method, params).await
    }

    /// Fees that should get a transaction into the next few blocks.
    pub async fn fees(&self) -> Result<Fees, ChainError> {
        Ok(match self.node.estimate_eip1559_fees().await {
            Ok(fees) => {
                Fees { most: fees.max_fee_per_gas, tip: Some(fees.max_priority_fee_per_gas) }
            }
            Err(_) => Fees {
                most: self.node.get_gas_price().await.map_err(|e| self.explain(e))?,
                tip: None,
            },
        })
    }

    /// Readies a transaction for [`Wallet::send`], unless it would revert on top of `block`.
    pub async fn prepare(
        &self,
        from: Address,
        request: TransactionRequest,
        block: BlockId,
    ) -> Result<TransactionRequest, ChainError> {
        let request = request.from(from).with_chain_id(self.chain_id);
        let gas = self
            .call("eth_estimateGas", json!([request, block]))
            .await
            .map_err(|e| self.explain_send(e, from))?;
        let gas: u64 = U64::deserialize(gas).map_err(|_| self.explain(RpcError::NullResp))?.to();
        // The margin covers storage that changes between the estimate and the block.
        Ok(request.gas_limit(gas + gas / 4 + 20_000))
    }

    /// The coins in a wallet.
    pub async fn balance(&self, wallet: Address) -> Result<Amount, ChainError> {
        self.ask("eth_getBalance", json!([wallet, "latest"])).await.map(abi::amount)
    }

    /// Reads from a contract, at a block or else at the latest.
    pub async fn view<C: SolCall>(
        &self,
        to: Address,
        call: C,
        block: Option<u64>,
    ) -> Result<C::Return, ChainError> {
        let request = json!({"to": to, "data": Bytes::from(call.abi_encode())});
        let data: Bytes = self
            .ask("eth_call", json!([request, block.map_or(BlockId::latest(), BlockId::number)]))
            .await?;
        C::abi_decode_returns(&data)
            .map_err(|_| ChainError::NoContract { address: to, chain_id: self.chain_id })
    }

    /// Sends a transaction and waits until it is mined. A call that would revert is not sent.
    pub async fn transact(
        &self,
        wallet: &dyn Wallet,
        request: TransactionRequest,
    ) -> Result<Mined, ChainError> {
        let from = wallet.address();
        let mut attempt = 1;
        loop {
            let prepared = self.prepare(from, request.clone(), BlockId::pending()).await?;
            match wallet.send(self, prepared).await {
                // Another device took the nonce. The node refused ours, so sending again is safe.
                Err(ChainError::Displaced) if attempt < SEND_ATTEMPTS => {
                    platform::sleep(Duration::from_millis(100) * attempt).await;
                    attempt += 1;
                }
                sent => return self.confirm(sent?, from).await,
            }
        }
    }

    async fn confirm(&self, hash: TxHash, from: Address) -> Result<Mined, ChainError> {
        let (mut waited, mut pause, mut missing) = (Duration::ZERO, Duration::from_millis(10), 0);
        while waited < CONFIRMATION_WAIT {
            match self.mined(hash).await {
                Ok(Some(mined)) => return Ok(mined),
                Err(failed @ ChainError::Failed(_)) => return Err(failed),
                Ok(None) | Err(_) => {}
            }
            // A node behind a load balancer may not know it yet, so one miss means nothing.
            if waited > Duration::from_secs(1) {
                missing = if self.is_gone(hash, from).await { missing + 1 } else { 0 };
            }
            if missing == 5 {
                break;
            }
            platform::sleep(pause).await;
            waited += pause;
            pause = Duration::from_secs(1).min(pause * 2);
        }
        Err(ChainError::Unconfirmed(hash))
    }

    /// Whether the node has dropped the transaction and holds none of the wallet's.
    async fn is_gone(&self, hash: TxHash, from: Address) -> bool {
        let count = async |block: &str| {
            self.call("eth_getTransactionCount", json!([from, block])).await.ok()
        };
        let known = self.call("eth_getTransactionByHash", json!([hash])).await;
        matches!(known, Ok(Value::Null)) && count("latest").await == count("pending").await
    }

    /// Turns an error of [`node`](Self::node) into a sentence.
    pub fn explain(&self, error: TransportError) -> ChainError {
        let cause = match error {
            RpcError::ErrorResp(refusal) if refusal.message.contains("revert") => {
                return Revert::decode(&refusal.as_revert_data().unwrap_or_default()).into();
            }
            RpcError::ErrorResp(refusal) => return ChainError::Refused(one_line(&refusal.message)),
            RpcError::Transport(TransportErrorKind::HttpError(http)) => {
                format!("HTTP status {}", http.status)
            }
            RpcError::Transport(TransportErrorKind::Custom(cause)) => match cause.downcast() {
                Ok(ours) => return *ours,
                Err(cause) => root_cause(cause.as_ref()),
            },
            _ => "its reply is not the JSON-RPC of an EVM chain".into(),
        };
        ChainError::Unreachable { origin: self.origin.clone(), cause }
    }

    /// Like [`explain`](Self::explain), for a transaction of `from`. Nodes agree on no codes for
    /// these refusals, only roughly on words.
    pub fn explain_send(&self, error: TransportError, from: Address) -> ChainError {
        let message =
            error.as_error_resp().map(|refusal| refusal.message.to_lowercase()).unwrap_or_default();
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
        if says(&["insufficient funds", "outoffunds", "exceeds allowance"]) {
            ChainError::InsufficientFunds(from)
        } else if says(&[
            "nonce too low",
            "replacement transaction",
            "already known",
            "already imported",
        ]) {
            ChainError::Displaced
        } else {
            self.explain(error)
        }
    }
}
