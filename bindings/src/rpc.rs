use std::time::Duration;

use alloy::{
    eips::{BlockId, BlockNumberOrTag},
    network::TransactionBuilder,
    primitives::{Address, B256, TxHash},
    providers::{Provider, RootProvider},
    rpc::{
        client::RpcClient,
        types::{TransactionReceipt, TransactionRequest},
    },
    sol_types::SolCall,
    transports::{RpcError, TransportError, TransportErrorKind},
};
use infertab_protocol::{Amount, text::one_line};
use url::Url;

use crate::{ChainError, Revert, Wallet, abi, platform, root_cause};

const SEND_ATTEMPTS: u32 = 8;
const CONFIRMATION_WAIT: Duration = Duration::from_secs(180);

/// A block.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    /// Its number.
    pub number: u64,
    /// Its time, in Unix seconds.
    pub timestamp: u64,
    /// Its hash.
    pub hash: B256,
    /// Its parent's hash.
    pub parent: B256,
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
        let node = RootProvider::new(RpcClient::new_http_with_client(http, url.clone()));
        let mut rpc = Self { node, origin: url.origin().ascii_serialization(), chain_id: 0 };
        rpc.chain_id = rpc.node.get_chain_id().await.map_err(|e| rpc.explain(e))?;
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

    /// The latest block.
    pub async fn head(&self) -> Result<Head, ChainError> {
        self.block(BlockNumberOrTag::Latest)
            .await?
            .ok_or_else(|| ChainError::Refused("it has no latest block".into()))
    }

    /// A block of the chain that the node now follows.
    pub async fn block(&self, which: BlockNumberOrTag) -> Result<Option<Head>, ChainError> {
        let block = self.node.get_block_by_number(which).await.map_err(|e| self.explain(e))?;
        Ok(block.map(|block| block.header).map(|header| Head {
            number: header.number,
            timestamp: header.timestamp,
            hash: header.hash,
            parent: header.parent_hash,
        }))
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
            .node
            .estimate_gas(request.clone())
            .block(block)
            .await
            .map_err(|e| self.explain_send(e, from))?;
        // The margin covers storage that changes between the estimate and the block.
        Ok(request.gas_limit(gas + gas / 4 + 20_000))
    }

    /// The coins in a wallet.
    pub async fn balance(&self, wallet: Address) -> Result<Amount, ChainError> {
        self.node.get_balance(wallet).await.map(abi::amount).map_err(|e| self.explain(e))
    }

    /// Reads from a contract, at a block or else at the latest.
    pub async fn view<C: SolCall>(
        &self,
        to: Address,
        call: C,
        block: Option<u64>,
    ) -> Result<C::Return, ChainError> {
        let request = TransactionRequest::default().to(to).with_input(call.abi_encode());
        let block = block.map_or(BlockId::latest(), BlockId::number);
        let data = self.node.call(request).block(block).await.map_err(|e| self.explain(e))?;
        C::abi_decode_returns(&data)
            .map_err(|_| ChainError::NoContract { address: to, chain_id: self.chain_id })
    }

    /// Sends a transaction and waits until it is mined. A call that would revert is not sent.
    pub async fn transact(
        &self,
        wallet: &dyn Wallet,
        request: TransactionRequest,
    ) -> Result<TransactionReceipt, ChainError> {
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

    async fn confirm(&self, hash: TxHash, from: Address) -> Result<TransactionReceipt, ChainError> {
        let (mut waited, mut pause, mut missing) = (Duration::ZERO, Duration::from_millis(10), 0);
        while waited < CONFIRMATION_WAIT {
            if let Ok(Some(receipt)) = self.node.get_transaction_receipt(hash).await {
                return if receipt.status() { Ok(receipt) } else { Err(ChainError::Failed(hash)) };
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
        let mined = self.node.get_transaction_count(from).latest().await.ok();
        let pending = self.node.get_transaction_count(from).pending().await.ok();
        matches!(self.node.get_transaction_by_hash(hash).await, Ok(None)) && mined == pending
    }

    /// Turns an error of [`node`](Self::node) into a sentence.
    pub fn explain(&self, error: TransportError) -> ChainError {
        let cause = match &error {
            RpcError::ErrorResp(refusal) if refusal.message.contains("revert") => {
                return Revert::decode(&refusal.as_revert_data().unwrap_or_default()).into();
            }
            RpcError::ErrorResp(refusal) => return ChainError::Refused(one_line(&refusal.message)),
            RpcError::Transport(TransportErrorKind::HttpError(http)) => {
                format!("HTTP status {}", http.status)
            }
            RpcError::Transport(TransportErrorKind::Custom(cause)) => root_cause(cause.as_ref()),
            _ => "its reply is not the JSON-RPC of an EVM chain".into(),
        };
        ChainError::Unreachable { origin: self.origin.clone(), cause }
    }

    /// Nodes agree on no codes for these refusals, only roughly on words.
    pub(crate) fn explain_send(&self, error: TransportError, from: Address) -> ChainError {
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
