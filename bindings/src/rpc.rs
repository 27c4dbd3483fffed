//! A connection to a chain, and reads that see its own writes.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use alloy::{
    eips::{BlockId, BlockNumberOrTag},
    primitives::{Address, B256, Bytes, U64},
    providers::RootProvider,
    rpc::client::RpcClient,
    serde::quantity,
    sol_types::SolCall,
    transports::{RpcError, TransportError},
};
use infertab_protocol::{Amount, Clock, SystemClock};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use url::Url;

use crate::{
    ChainError, Node, RpcOptions, abi,
    nodes::{Nodes, explain},
    platform::{self, boxed},
};

/// For how many seconds after a write a node may still lack it.
const LAG_LASTS: u64 = 120;
const LAG_PAUSE: Duration = Duration::from_millis(250);
/// How many of those pauses a read waits for a node to catch up.
const LAG_PAUSES: u32 = 60;
/// A local chain is also rewound and restarted, and then never catches up.
const LOCAL_LAG_PAUSES: u32 = 12;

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

/// The block of the last transaction that was seen mined, and when that was seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Written(pub(crate) u64, pub(crate) u64);

impl Written {
    fn block(self) -> Option<u64> {
        (SystemClock.now() < self.1 + LAG_LASTS).then_some(self.0)
    }
}

/// A connection to a chain, through one node or several. Its calls are tried again after a rate
/// limit or a short outage, and its reads see the transactions that it has seen mined.
#[derive(Clone)]
pub struct Rpc {
    node: RootProvider,
    nodes: Nodes,
    chain_id: u64,
    options: Arc<RpcOptions>,
    written: Arc<Mutex<Written>>,
}

impl Rpc {
    /// Connects over HTTP, and refuses any chain but `expected_chain` when that is given.
    pub async fn connect(url: &Url, expected_chain: Option<u64>) -> Result<Self, ChainError> {
        Self::connect_with(url, expected_chain, &RpcOptions::default()).await
    }

    /// Like [`connect`](Self::connect), with more URLs or fees of one's own.
    pub async fn connect_with(
        url: &Url,
        expected_chain: Option<u64>,
        options: &RpcOptions,
    ) -> Result<Self, ChainError> {
        // With another node to turn to, a silent one is not worth a long wait.
        let silence = if options.fallback_urls.is_empty() { 30 } else { 10 };
        let http = platform::http_client(Duration::from_secs(silence))?;
        let nodes = [url].into_iter().chain(&options.fallback_urls).map(|url| {
            let client = RpcClient::new_http_with_client(http.clone(), url.clone());
            Node::new(client.transport().clone(), url.origin().ascii_serialization())
        });
        Self::over_each(nodes.collect(), expected_chain, options.clone()).await
    }

    /// Connects over any transport, such as a browser wallet's. `origin` names it in errors. A
    /// [`ChainError`] that the transport returns as a custom error is passed on as it is.
    pub async fn over(
        client: RpcClient,
        origin: String,
        expected_chain: Option<u64>,
    ) -> Result<Self, ChainError> {
        let node = Node::new(client.transport().clone(), origin);
        Self::over_each(vec![node], expected_chain, RpcOptions::default()).await
    }

    /// Like [`over`](Self::over), with several nodes. Of `options` it takes the fees.
    pub async fn over_each(
        nodes: Vec<Node>,
        expected_chain: Option<u64>,
        options: RpcOptions,
    ) -> Result<Self, ChainError> {
        if nodes.is_empty() {
            return Err(ChainError::Refused("there is none to ask".into()));
        }
        let provider = |nodes: &Nodes| RootProvider::new(RpcClient::new(nodes.clone(), false));
        let (nodes, options, written) = (Nodes::new(nodes), options.into(), Arc::default());
        let rpc = Self { node: provider(&nodes), nodes, chain_id: 0, options, written };
        let chain_id = rpc.ask::<U64>("eth_chainId", json!([])).await?.to();
        if let Some(expected) = expected_chain.filter(|expected| *expected != chain_id) {
            return Err(ChainError::WrongChain { expected, actual: chain_id });
        }
        let nodes = rpc.nodes.on_chain(chain_id);
        Ok(Self { node: provider(&nodes), nodes, chain_id, ..rpc })
    }

    /// The alloy provider underneath. Its calls are tried again too, but its `latest` may lag.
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

    pub(crate) fn options(&self) -> &RpcOptions {
        &self.options
    }

    /// Each node's name, with the reason if it cannot be used just now.
    pub async fn check_nodes(&self) -> Vec<(String, Option<ChainError>)> {
        self.nodes.check().await
    }

    /// Fails if a fallback node is on another chain. One that is down is checked when it is needed.
    pub async fn refuse_other_chains(&self) -> Result<(), ChainError> {
        let mut failures = self.check_nodes().await.into_iter().filter_map(|(_, failure)| failure);
        failures
            .find(|failure| matches!(failure, ChainError::WrongChain { .. }))
            .map_or(Ok(()), Err)
    }

    /// Turns to the next node, because this one answers but is not up to date.
    pub fn skip_node(&self) {
        self.nodes.skip();
    }

    pub(crate) fn written(&self) -> MutexGuard<'_, Written> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has reads wait for a write. True if they did not already.
    pub(crate) fn follow(&self, write: Written) -> bool {
        let mut written = self.written();
        let is_news = write.block() > written.block();
        *written = if is_news { write } else { *written };
        is_news
    }

    /// How many seconds ago a transaction was last seen mined.
    pub fn seconds_since_write(&self) -> u64 {
        SystemClock.now().saturating_sub(self.written().1)
    }

    /// The latest block. It is never older than a transaction that was just seen mined.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn head(&self) -> Result<Head, ChainError> {
        let mut pauses = if self.is_dev() { LOCAL_LAG_PAUSES } else { LAG_PAUSES };
        loop {
            let head = self.block(BlockNumberOrTag::Latest).await?;
            let least = self.written().block().unwrap_or(0);
            match head {
                Some(head) if head.number >= least => return Ok(head),
                Some(head) if pauses == 0 && self.is_dev() => {
                    *self.written() = Written::default();
                    return Ok(head);
                }
                _ if pauses == 0 => return Err(self.behind()),
                _ => pauses -= 1,
            }
            self.skip_node();
            platform::sleep(LAG_PAUSE).await;
        }
    }

    pub(crate) fn behind(&self) -> ChainError {
        ChainError::Behind { origin: self.nodes.origin() }
    }

    /// The block to read the present at. Soon after a write that is a number, since behind a load
    /// balancer `latest` can be another block at each call.
    pub async fn present(&self) -> Result<BlockId, ChainError> {
        let recent = self.written().block().is_some();
        Ok(if recent { BlockId::number(self.head().await?.number) } else { BlockId::latest() })
    }

    /// A block of the chain that the node now follows.
    pub async fn block(&self, which: BlockNumberOrTag) -> Result<Option<Head>, ChainError> {
        self.ask("eth_getBlockByNumber", json!([which, false])).await
    }

    /// All calls share one instance of alloy's request machinery, which is large.
    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, ChainError> {
        serde_json::from_value(self.call(method, params).await.map_err(|e| self.explain(e))?)
            .map_err(|_| self.explain(RpcError::NullResp))
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn call(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Value, TransportError> {
        alloy::providers::Provider::client(&self.node).request(method, params).await
    }

    /// The coins in a wallet.
    pub async fn balance(&self, wallet: Address) -> Result<Amount, ChainError> {
        self.ask("eth_getBalance", json!([wallet, self.present().await?])).await.map(abi::amount)
    }

    /// The code at an address, which is empty where there is no contract.
    pub async fn code(&self, address: Address) -> Result<Bytes, ChainError> {
        self.ask("eth_getCode", json!([address, self.present().await?])).await
    }

    /// Reads from a contract, at a block or else at the latest.
    pub async fn view<C: SolCall>(
        &self,
        to: Address,
        call: C,
        block: Option<u64>,
    ) -> Result<C::Return, ChainError> {
        C::abi_decode_returns(&self.read(to, call.abi_encode().into(), block).await?)
            .map_err(|_| ChainError::NoContract { address: to, chain_id: self.chain_id })
    }

    async fn read(&self, to: Address, data: Bytes, at: Option<u64>) -> Result<Bytes, ChainError> {
        let block = match at {
            Some(number) => BlockId::number(number),
            None => self.present().await?,
        };
        self.ask("eth_call", json!([{"to": to, "data": data}, block])).await
    }

    /// Turns an error of [`node`](Self::node) into a sentence.
    pub fn explain(&self, error: TransportError) -> ChainError {
        explain(error, &self.nodes.origin())
    }
}
