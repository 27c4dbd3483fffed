//! Gets each call answered by one of several public nodes, which limit rates, lag and go down.
//!
//! alloy's policy tells what is a rate limit. Its two layers do not fit: `RetryBackoffLayer` pauses
//! alike each time and turns the last error into text that holds the URL, and `FallbackLayer` takes
//! a rate limit in JSON for an answer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use alloy::{
    primitives::U64,
    rpc::json_rpc::{Id, Request, RequestPacket, ResponsePacket},
    transports::{
        BoxTransport, RpcError, TransportError, TransportErrorKind, TransportFut,
        layers::{RateLimitRetryPolicy, RetryPolicy},
    },
};
use infertab_protocol::{Clock, SystemClock, text::one_line};
use tower::Service;

use crate::{ChainError, platform, root_cause};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How nodes and the services in front of them say that they lack a block which others have.
const BEHIND: &[&str] = &[
    "header not found",
    "header for hash not found",
    "block not found",
    "unknown block",
    "blockoutofrange",
    "beyond current head",
    "beyond the latest",
    "future block",
    "in the future",
    "unfinalized data",
    "current blockchain height",
];
const LIMITED: &[&str] = &["rate limit", "too many requests", "capacity", "quota"];
const DOWN: &[&str] = &["no healthy", "no backend", "temporar", "try again", "unavailable"];

/// Why a node gave no answer, where another node or a later try may give one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Setback {
    /// The URL is wrong, or its key is refused.
    Unusable,
    Down,
    Behind,
    Limited,
}

impl Setback {
    /// For how many seconds a call is tried again. Free plans count their rate over ten seconds.
    fn patience(self) -> u64 {
        match self {
            Self::Unusable => 0,
            Self::Down => 5,
            Self::Behind => 10,
            Self::Limited => 30,
        }
    }

    /// `None` for an answer, which a revert or another refusal is too.
    fn of(error: &TransportError, method: &str) -> Option<Self> {
        let RpcError::ErrorResp(refusal) = error else {
            let kind = error.as_transport_err();
            if kind.and_then(TransportErrorKind::as_custom).is_some_and(|e| e.is::<ChainError>()) {
                return None;
            }
            return Some(
                match kind.and_then(TransportErrorKind::as_http_error).map(|e| e.status) {
                    _ if RateLimitRetryPolicy::default().should_retry(error) => Self::Limited,
                    Some(408 | 500..) | None => Self::Down,
                    Some(_) => Self::Unusable,
                },
            );
        };
        let message = refusal.message.to_ascii_lowercase();
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
        // Infura has one code for too many calls and for too many logs.
        let too_wide = method == "eth_getLogs" && says(&["range", "results", "response size"]);
        if says(&["revert"]) {
            None
        } else if says(BEHIND) {
            Some(Self::Behind)
        } else if too_wide {
            None
        } else if refusal.is_retry_err() || says(LIMITED) {
            Some(Self::Limited)
        } else if says(&["api key", "unauthorized", "authenticated"]) {
            Some(Self::Unusable)
        } else {
            says(DOWN).then_some(Self::Down)
        }
    }
}

/// A way to one node.
pub struct Node {
    transport: BoxTransport,
    origin: String,
    on_our_chain: AtomicBool,
}

impl Node {
    /// `origin` names it in errors, so it must hold no API key.
    pub fn new(transport: BoxTransport, origin: String) -> Self {
        Self { transport, origin, on_our_chain: AtomicBool::new(false) }
    }

    async fn ask(&self, request: RequestPacket) -> Result<ResponsePacket, TransportError> {
        let response = self.transport.clone().call(request).await?;
        match response.as_error() {
            Some(refusal) => Err(RpcError::ErrorResp(refusal.clone())),
            None => Ok(response),
        }
    }

    async fn chain_id(&self) -> Result<u64, TransportError> {
        let request = Request::new("eth_chainId", Id::Number(0), [(); 0]).serialize();
        let response = self.ask(request.map_err(RpcError::ser_err)?.into()).await?;
        let id = response.single_payload().and_then(|payload| payload.as_success());
        let id = id.and_then(|id| serde_json::from_str::<U64>(id.get()).ok());
        Ok(id.ok_or(RpcError::NullResp)?.to())
    }
}

/// The nodes of one chain. The one that answered last is asked first.
#[derive(Clone)]
pub(crate) struct Nodes {
    all: Arc<[Node]>,
    current: Arc<AtomicUsize>,
    /// Unknown while connecting.
    chain_id: Option<u64>,
}

impl Nodes {
    pub(crate) fn new(all: Vec<Node>) -> Self {
        Self { all: all.into(), current: Arc::default(), chain_id: None }
    }

    /// Once the current node has named its chain. Each other one must name it before it is used.
    pub(crate) fn on_chain(self, chain_id: u64) -> Self {
        self.current().on_our_chain.store(true, Relaxed);
        Self { chain_id: Some(chain_id), ..self }
    }

    fn current(&self) -> &Node {
        &self.all[self.current.load(Relaxed) % self.all.len()]
    }

    pub(crate) fn origin(&self) -> String {
        self.current().origin.clone()
    }

    pub(crate) fn skip(&self) {
        self.current.fetch_add(1, Relaxed);
    }

    /// Each node's name, and what keeps it from standing in just now.
    pub(crate) async fn check(&self) -> Vec<(String, Option<ChainError>)> {
        let mut checked = Vec::new();
        for node in self.all.iter() {
            let failure = self.vet(node).await.err().map(|error| explain(error, &node.origin));
            checked.push((node.origin.clone(), failure));
        }
        checked
    }

    async fn vet(&self, node: &Node) -> Result<(), TransportError> {
        if let Some(expected) = self.chain_id.filter(|_| !node.on_our_chain.load(Relaxed)) {
            let actual = node.chain_id().await?;
            if actual != expected {
                let wrong = ChainError::WrongChain { expected, actual };
                return Err(TransportErrorKind::custom(wrong));
            }
            node.on_our_chain.store(true, Relaxed);
        }
        Ok(())
    }

    async fn answer(self, request: RequestPacket) -> Result<ResponsePacket, TransportError> {
        let method = request.method_names().next().unwrap_or_default().to_owned();
        // The node signs this one, and would sign it anew.
        if method == "eth_sendTransaction" {
            return self.current().ask(request).await;
        }
        let (began, mut pause, mut paused) = (SystemClock.now(), FIRST_PAUSE, Duration::ZERO);
        loop {
            let first = self.current.load(Relaxed);
            let mut mildest: Option<(u64, Setback, TransportError, &Node)> = None;
            for turn in first..first + self.all.len() {
                let node = &self.all[turn % self.all.len()];
                let (setback, error) = match self.vet(node).await {
                    Err(error) => (Setback::of(&error, "").unwrap_or(Setback::Unusable), error),
                    Ok(()) => match node.ask(request.clone()).await {
                        Err(error) if let Some(setback) = Setback::of(&error, &method) => {
                            (setback, error)
                        }
                        answer => {
                            self.current.compare_exchange(first, turn, Relaxed, Relaxed).ok();
                            return answer;
                        }
                    },
                };
                let patience = self.patience(setback, &error);
                if mildest.as_ref().is_none_or(|(most, ..)| patience > *most) {
                    mildest = Some((patience, setback, error, node));
                }
            }
            let (patience, setback, error, node) = mildest.ok_or(RpcError::NullResp)?;
            let hint = error.as_transport_err().and_then(TransportErrorKind::retry_after);
            let wait = hint.unwrap_or_default().max(jittered(pause));
            // The clock also counts the time that a silent node took.
            let spent = paused.max(Duration::from_secs(SystemClock.now().saturating_sub(began)));
            if spent + wait > Duration::from_secs(patience) {
                return Err(TransportErrorKind::custom(give_up(setback, error, &node.origin)));
            }
            platform::sleep(wait).await;
            (paused, pause) = (paused + wait, LONGEST_PAUSE.min(pause * 2));
        }
    }

    /// Where no server has ever answered, a wrong URL is likelier than an outage.
    fn patience(&self, setback: Setback, error: &TransportError) -> u64 {
        let replied =
            error.is_error_resp() || error.as_transport_err().is_some_and(|e| e.is_http_error());
        if self.chain_id.is_none() && !replied { 0 } else { setback.patience() }
    }
}

impl Service<RequestPacket> for Nodes {
    type Response = ResponsePacket;
    type Error = TransportError;
    type Future = TransportFut<'static>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: RequestPacket) -> Self::Future {
        Box::pin(self.clone().answer(request))
    }
}

/// Calls that were refused together must not come back together.
fn jittered(pause: Duration) -> Duration {
    pause / 2 + pause * (getrandom::u32().unwrap_or_default() % 64) / 64
}

fn give_up(setback: Setback, error: TransportError, origin: &str) -> ChainError {
    let origin = origin.to_owned();
    match (setback, explain(error, &origin)) {
        (Setback::Behind, _) => ChainError::Behind { origin },
        (_, ChainError::Refused(cause)) => ChainError::Unreachable { origin, cause },
        (_, error) => error,
    }
}

/// Turns a failed call into a sentence that holds no URL.
pub(crate) fn explain(error: TransportError, origin: &str) -> ChainError {
    let cause = match error {
        RpcError::ErrorResp(refusal) if refusal.message.contains("revert") => {
            return crate::Revert::decode(&refusal.as_revert_data().unwrap_or_default()).into();
        }
        RpcError::ErrorResp(refusal) => return ChainError::Refused(one_line(&refusal.message)),
        RpcError::Transport(TransportErrorKind::Custom(cause)) => match cause.downcast() {
            Ok(ours) => return *ours,
            Err(cause) => root_cause(cause.as_ref()),
        },
        other => match other.as_transport_err().and_then(TransportErrorKind::as_http_error) {
            Some(http) => format!("HTTP status {}", http.status),
            None => "its reply is not the JSON-RPC of an EVM chain".into(),
        },
    };
    ChainError::Unreachable { origin: origin.into(), cause }
}

#[cfg(test)]
mod tests {
    use alloy::rpc::json_rpc::ErrorPayload;

    use super::*;

    #[test]
    fn refusals_are_told_apart_by_what_a_later_try_can_bring() {
        use Setback::*;
        let (logs, call) = ("eth_getLogs", "eth_call");
        for (method, code, message, expected) in [
            (logs, 429, "Your app has exceeded its compute units per second", Some(Limited)),
            (logs, -32005, "daily request count exceeded, request rate limited", Some(Limited)),
            (logs, -32005, "query returned more than 10000 results", None),
            (logs, -32600, "you can make eth_getLogs requests with up to a 10 block range", None),
            (logs, -32602, "block range extends beyond current head block", Some(Behind)),
            (call, -32000, "header not found", Some(Behind)),
            (call, -32602, "BlockOutOfRangeError: block height is 3", Some(Behind)),
            (call, -32000, "missing trie node 5f1c (path ) state 0x5f1c is not available", None),
            (call, 3, "execution reverted: rate limit, try again", None),
            (call, -32011, "no backend is currently healthy to serve traffic", Some(Down)),
            (call, -32600, "Must be authenticated!", Some(Unusable)),
        ] {
            let error =
                RpcError::ErrorResp(ErrorPayload { code, message: message.into(), data: None });
            assert!(Setback::of(&error, method) == expected, "{message}");
        }
    }
}
