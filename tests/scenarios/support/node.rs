//! Anvil as a public RPC service shows it: several nodes behind a load balancer, on a free plan.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use alloy::{
    consensus::{Transaction, TxEnvelope},
    eips::Decodable2718,
    primitives::{Address, Bytes, TxHash},
};
use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use infertab_broker::Broker;
use infertab_protocol::Amount;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use super::{World, key};

pub(crate) const GWEI: u128 = 1_000_000_000;
const STATE_READS: &[&str] =
    &["eth_call", "eth_estimateGas", "eth_getBalance", "eth_getCode", "eth_getTransactionCount"];

/// What the service does wrong. A share is that of the calls which the habit can befall.
#[derive(Clone, Copy)]
pub(crate) struct Habits {
    /// Refused for their rate, in JSON or by HTTP status alone.
    pub(crate) limited: f64,
    /// Answered with 502, and not carried out.
    pub(crate) down: f64,
    /// Carried out, with the reply lost.
    pub(crate) lost: f64,
    /// Answered by a node that is `lag` behind.
    pub(crate) lagging: f64,
    pub(crate) lag: Duration,
    /// Even that node shows receipts at once, as on Base.
    pub(crate) early_receipts: bool,
    /// For its latest block, that node counts the transactions of the next one too.
    pub(crate) early_counts: bool,
    /// Transactions that are taken, and refused as "already known" or "nonce too low".
    pub(crate) ambiguous: f64,
    /// Transactions that get a hash, and are dropped.
    pub(crate) swallowed: f64,
    /// Lists of logs that come back empty.
    pub(crate) no_logs: f64,
    /// Ten blocks for each list of logs, and the state of the last 128.
    pub(crate) free_plan: bool,
    /// The least tip in wei. The service suggests twice that.
    pub(crate) least_tip: u128,
}

impl Habits {
    pub(crate) const NONE: Self = Self {
        limited: 0.0,
        down: 0.0,
        lost: 0.0,
        lagging: 0.0,
        lag: Duration::ZERO,
        early_receipts: false,
        early_counts: false,
        ambiguous: 0.0,
        swallowed: 0.0,
        no_logs: 0.0,
        free_plan: false,
        least_tip: 0,
    };

    pub(crate) const ALL: Self = Self {
        limited: 0.05,
        down: 0.02,
        lost: 0.02,
        lagging: 0.3,
        lag: Duration::from_millis(700),
        early_receipts: false,
        early_counts: false,
        ambiguous: 0.4,
        swallowed: 0.05,
        no_logs: 0.3,
        free_plan: true,
        least_tip: 2 * GWEI,
    };
}

struct Memory {
    habits: Habits,
    random: StdRng,
    /// When each height was first seen.
    heights: BTreeMap<u64, Instant>,
    shown: BTreeSet<&'static str>,
    signed: BTreeMap<Address, BTreeMap<TxHash, TxEnvelope>>,
    calls: usize,
}

#[derive(Clone)]
pub(crate) struct PublicNode {
    /// It holds an API key, which no message may show.
    pub(crate) url: String,
    anvil: String,
    http: reqwest::Client,
    memory: Arc<Mutex<Memory>>,
}

fn refusal(code: i64, message: &str) -> Value {
    json!({"error": {"code": code, "message": message}})
}

fn number(value: &Value) -> Option<u64> {
    u64::from_str_radix(value.as_str()?.strip_prefix("0x")?, 16).ok()
}

impl PublicNode {
    /// The seed fixes the order of its faults, though not which call meets which.
    pub(crate) async fn before(anvil: &str, seed: u64, habits: Habits) -> Self {
        let memory = Memory {
            habits,
            random: StdRng::seed_from_u64(seed),
            heights: BTreeMap::new(),
            shown: BTreeSet::new(),
            signed: BTreeMap::new(),
            calls: 0,
        };
        let (http, memory) = (reqwest::Client::new(), Arc::new(Mutex::new(memory)));
        let node = Self { url: String::new(), anvil: anvil.into(), http, memory };
        node.head().await;
        let url = super::serve(Router::new().fallback(answer).with_state(node.clone())).await;
        Self { url: format!("{url}/v2/secret-key"), ..node }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap()
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Habits)) {
        change(&mut self.memory().habits);
    }

    /// The faults that a call has met.
    pub(crate) fn shown(&self) -> BTreeSet<&'static str> {
        self.memory().shown.clone()
    }

    pub(crate) fn calls(&self) -> usize {
        self.memory().calls
    }

    /// Each transaction of a wallet that was offered, once, in the order of their nonces and tips.
    pub(crate) fn signed_by(&self, wallet: Address) -> Vec<TxEnvelope> {
        let mut own: Vec<_> =
            self.memory().signed.entry(wallet).or_default().values().cloned().collect();
        own.sort_by_key(|transaction| (transaction.nonce(), transaction.priority_fee_or_price()));
        own
    }

    fn draw(&self, share: f64) -> bool {
        self.memory().random.random_bool(share)
    }

    fn shows(&self, fault: &'static str, happens: bool) -> bool {
        if happens {
            self.memory().shown.insert(fault);
        }
        happens
    }

    async fn forward(&self, method: &str, params: &Value) -> Value {
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        match self.http.post(&self.anvil).json(&call).send().await {
            Ok(response) => response.json().await.unwrap_or_default(),
            Err(_) => refusal(-32011, "no backend is currently healthy to serve traffic"),
        }
    }

    async fn head(&self) -> u64 {
        let head = number(&self.forward("eth_blockNumber", &json!([])).await["result"]);
        let head = head.unwrap_or_default();
        self.memory().heights.entry(head).or_insert_with(Instant::now);
        head
    }

    fn height_before(&self, lag: Duration) -> u64 {
        let heights = &self.memory().heights;
        let old = heights.iter().rev().find(|(_, seen)| seen.elapsed() >= lag);
        *old.or(heights.first_key_value()).unwrap().0
    }

    async fn send(&self, habits: Habits, params: &Value) -> Value {
        let bytes: Bytes = params[0].as_str().unwrap().parse().unwrap();
        let transaction = TxEnvelope::decode_2718_exact(&bytes).unwrap();
        let (hash, tip) = (*transaction.tx_hash(), transaction.priority_fee_or_price());
        let from =
            transaction.signature().recover_address_from_prehash(&transaction.signature_hash());
        let from = from.unwrap();
        self.memory().signed.entry(from).or_default().insert(hash, transaction);
        if tip < habits.least_tip {
            let (words, least) = ("transaction gas price below minimum", habits.least_tip);
            return refusal(-32000, &format!("{words}: gas tip cap {tip}, minimum needed {least}"));
        }
        if self.shows("swallowed", self.draw(habits.swallowed)) {
            return json!({"result": hash});
        }
        let reply = self.forward("eth_sendRawTransaction", params).await;
        self.head().await;
        if self.shows("ambiguous", reply["result"].is_string() && self.draw(habits.ambiguous)) {
            return refusal(-32000, if self.draw(0.5) { "already known" } else { "nonce too low" });
        }
        reply
    }

    /// An older node does not say that it lacks the blocks.
    async fn logs(&self, habits: Habits, mut params: Value, height: u64) -> Value {
        if params[0]["blockHash"].is_null() {
            let [from, to] =
                ["fromBlock", "toBlock"].map(|end| number(&params[0][end]).unwrap_or(height));
            if self.shows("too wide", habits.free_plan && to >= from + 10) {
                let words = "you can make eth_getLogs requests with up to a 10 block range";
                return refusal(-32600, words);
            }
            if from > height {
                return json!({"result": []});
            }
            params[0]["toBlock"] = format!("{:#x}", to.min(height)).into();
        }
        let reply = self.forward("eth_getLogs", &params).await;
        let some = reply["result"].as_array().is_some_and(|logs| !logs.is_empty());
        match self.shows("no logs", some && self.draw(habits.no_logs)) {
            true => json!({"result": []}),
            false => reply,
        }
    }

    async fn read(&self, habits: Habits, method: &str, mut params: Value) -> Value {
        let head = self.head().await;
        let height = if self.draw(habits.lagging) { self.height_before(habits.lag) } else { head };
        let (lags, top) = (self.shows("lag", height < head), json!(format!("{height:#x}")));
        for param in params.as_array_mut().into_iter().flatten() {
            if lags && (param == "latest" || param == "pending") {
                *param = top.clone();
            }
        }
        match method {
            "eth_blockNumber" => return json!({"result": top}),
            "eth_getLogs" => return self.logs(habits, params, height).await,
            "eth_maxPriorityFeePerGas" if habits.least_tip > 0 => {
                return json!({"result": format!("{:#x}", habits.least_tip * 2)});
            }
            _ => {}
        }
        if STATE_READS.contains(&method) {
            let block = match &params[1]["blockHash"] {
                Value::Null => number(&params[1]),
                hash => {
                    let block = self.forward("eth_getBlockByHash", &json!([hash, false])).await;
                    number(&block["result"]["number"])
                }
            };
            if block.is_some_and(|block| block > height) {
                return refusal(-32000, "header not found");
            }
            if habits.free_plan && block.is_some_and(|block| block + 128 <= height) {
                return refusal(-32000, "missing trie node 5f1c (path ) state is not available");
            }
            let early = habits.early_counts && method == "eth_getTransactionCount";
            if self.shows("early count", early && lags && block == Some(height)) {
                params[1] = format!("{:#x}", height + 1).into();
            }
        }
        let reply = self.forward(method, &params).await;
        let early = habits.early_receipts && method == "eth_getTransactionReceipt";
        let block = number(&reply["result"]["number"]).or(number(&reply["result"]["blockNumber"]));
        match lags && !early && block.is_some_and(|block| block > height) {
            true => json!({"result": null}),
            false => reply,
        }
    }
}

async fn answer(State(node): State<PublicNode>, Json(call): Json<Value>) -> Response {
    node.memory().calls += 1;
    let (habits, method) = (node.memory().habits, call["method"].as_str().unwrap());
    if node.shows("down", node.draw(habits.down)) {
        return (StatusCode::BAD_GATEWAY, "<html>Bad Gateway</html>").into_response();
    }
    let limited = node.shows("limited", node.draw(habits.limited));
    if limited && node.draw(0.5) {
        return (StatusCode::TOO_MANY_REQUESTS, "Too Many Requests").into_response();
    }
    let params = call.get("params").filter(|params| params.is_array()).cloned();
    let params = params.unwrap_or(json!([]));
    let mut reply = match method {
        _ if limited => refusal(429, "Your app has exceeded its compute units per second capacity"),
        "eth_sendRawTransaction" => node.send(habits, &params).await,
        _ => node.read(habits, method, params).await,
    };
    if node.shows("lost", node.draw(habits.lost)) {
        let cut = futures::stream::iter([Err::<String, _>(std::io::Error::other("lost"))]);
        return Body::from_stream(cut).into_response();
    }
    (reply["jsonrpc"], reply["id"]) = ("2.0".into(), call["id"].clone());
    Json(reply).into_response()
}

impl World {
    pub(crate) async fn public_node(&self, habits: Habits) -> PublicNode {
        PublicNode::before(&self.anvil.url, 1, habits).await
    }

    /// A user with coins in the wallet, who reaches the chain through `node`.
    pub(crate) async fn behind(&self, node: &PublicNode, user: u8) -> Broker {
        self.anvil.funded(user).await;
        self.builder_at(&node.url, user).connect().await.unwrap()
    }

    /// What a user really has available, and in sub-accounts.
    pub(crate) async fn funds(&self, user: u8) -> (Amount, Amount) {
        let statement = self.chain.statement(key(user).address()).await.unwrap().unwrap();
        (statement.available, statement.total - statement.available)
    }
}
