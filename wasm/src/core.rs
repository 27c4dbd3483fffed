use std::time::Duration;

use alloy::transports::BoxTransport;
use futures::future::LocalBoxFuture;
use infertab_bindings::{Chain, Node, Preset, Rpc, RpcOptions};
use infertab_broker::{Broker, Budget, Error, HeaderOptions, Route, Verdict};
use infertab_protocol::{Address, Amount, Currency, chains::KnownChain, parse_address};
use js_sys::Promise;
use send_wrapper::SendWrapper;
use serde::Deserialize;
use serde_json::{Value, json};
use wasm_bindgen::prelude::*;

use crate::{
    failure::Failure,
    host::{Host, HostNode, HostWallet},
    send::{Listener, send},
    store::HostStore,
};

/// One broker.
#[wasm_bindgen]
pub struct Core(pub(crate) Broker);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Settings {
    ledger: String,
    origins: Vec<String>,
    priority_fee: Option<String>,
    max_fee: Option<String>,
    chain_id: Option<u64>,
    user: Option<String>,
    has_key: bool,
    secret: Option<infertab_protocol::B256>,
    grant_lifetime: Option<u64>,
    per_provider: Option<String>,
    per_request: Option<String>,
    top_up: Option<String>,
    lost_responses: Option<String>,
    per_job: Option<String>,
    relay_fee: Option<String>,
    #[cfg(feature = "full")]
    attestation: Option<crate::policy::PolicyText>,
}

impl Core {
    /// Boxing here keeps one copy of the promise machinery in the binary, not one for each call.
    pub(crate) fn promise(
        &self,
        work: impl Future<Output = Result<Value, Failure>> + 'static,
    ) -> Promise {
        fn run(
            work: LocalBoxFuture<'static, Result<Value, Failure>>,
            currency: Currency,
        ) -> Promise {
            wasm_bindgen_futures::future_to_promise(async move {
                Ok(work.await.map_err(|failure| failure.in_currency(&currency))?.to_string().into())
            })
        }
        run(Box::pin(work), self.0.chain().currency().clone())
    }
}

fn verdict(verdict: Verdict) -> Value {
    match verdict {
        Verdict::Valid(receipt) => json!({"valid": true, "receipt": receipt}),
        Verdict::Invalid(reason) => json!({"valid": false, "reason": reason.to_string()}),
    }
}

/// An address with its EIP-55 checksum.
#[wasm_bindgen]
pub fn checksummed(address: &str) -> Result<String, JsValue> {
    Ok(parse_address(address).map_err(Failure::from)?.to_string())
}

/// The JSON of where a network's known ledger is.
#[wasm_bindgen]
pub fn preset(name: &str) -> Result<String, JsValue> {
    let Preset { chain_id, rpc_url, ledger, .. } =
        Preset::named(name).map_err(|reason| Failure::new("invalid_options", &reason))?;
    Ok(json!({"chainId": chain_id, "rpcUrl": rpc_url, "ledger": ledger}).to_string())
}

async fn connect(settings: &str, host: Host, store: Option<HostStore>) -> Result<Broker, Failure> {
    let settings: Settings = serde_json::from_str(settings)?;
    let ledger = parse_address(&settings.ledger)?;
    let nodes = settings.origins.into_iter().enumerate().map(|(index, origin)| {
        Node::new(BoxTransport::new(HostNode(SendWrapper::new(host.clone()), index)), origin)
    });
    let gwei = |text: Option<String>| text.map(|text| text.parse()).transpose();
    let options = gwei(settings.priority_fee)
        .and_then(|tip| RpcOptions::new(Vec::new(), tip, gwei(settings.max_fee)?))
        .map_err(|reason| Failure::new("invalid_options", &reason))?;
    let rpc = Rpc::over_each(nodes.collect(), settings.chain_id, options).await?;
    let chain = Chain::at(rpc.clone(), ledger).await?;
    let mut budget = Budget::usual_for(&chain);
    for (limit, given) in [
        (&mut budget.per_provider, settings.per_provider),
        (&mut budget.per_request, settings.per_request),
        (&mut budget.top_up, settings.top_up),
        (&mut budget.lost_responses, settings.lost_responses),
        (&mut budget.per_job, settings.per_job),
        (&mut budget.relay_fee, settings.relay_fee),
    ] {
        *limit = given.map_or(Ok(*limit), |text| text.parse())?;
    }
    let listener = host.clone();
    let mut builder = Broker::on(chain)
        .budget(budget)
        .on_top_up(move |top_up| listener.announce(&json!(top_up).to_string()));
    if let Some(user) = settings.user {
        let (address, has_key) = (parse_address(&user)?, settings.has_key);
        builder = builder.wallet(HostWallet { host, address, rpc, has_key });
    }
    if let Some(store) = store {
        builder = builder.store(store);
    }
    if let Some(secret) = settings.secret {
        builder = builder.device_secret(secret);
    }
    if let Some(seconds) = settings.grant_lifetime {
        builder = builder.grant_lifetime(Duration::from_secs(seconds));
    }
    #[cfg(feature = "full")]
    if let Some(policy) = settings.attestation {
        builder = builder.require_attestation(policy.parse()?);
    }
    let broker = builder.build()?;
    broker.see_earlier_writes().await;
    Ok(broker)
}

/// Each method is the broker call of the same name, and resolves to JSON.
#[wasm_bindgen]
#[allow(missing_docs)]
impl Core {
    pub async fn connect(
        settings: String,
        host: Host,
        store: Option<HostStore>,
    ) -> Result<Core, JsValue> {
        Ok(Self(connect(&settings, host, store).await?))
    }

    pub fn network(&self) -> String {
        let chain = self.0.chain();
        let known = KnownChain::with_id(chain.rpc().chain_id());
        json!({
            "chainId": chain.rpc().chain_id(), "chainName": known.map(|known| known.name),
            "isTest": known.is_some_and(|known| known.is_test), "ledger": chain.ledger().to_string(),
            "fineTuning": chain.tuning().to_string(), "lockTime": chain.lock_time(),
            "token": chain.token().map(|token| token.to_string()), "currency": chain.currency(),
        })
        .to_string()
    }

    pub fn budget(&self) -> String {
        let Budget {
            per_provider, per_request, top_up, lost_responses, per_job, relay_fee, ..
        } = self.0.budget();
        json!({
            "perProvider": per_provider, "perRequest": per_request, "topUp": top_up,
            "lostResponses": lost_responses, "perJob": per_job, "relayFee": relay_fee,
        })
        .to_string()
    }

    pub fn add(&self, amount: String) -> Promise {
        let ledger = self.0.ledger();
        self.promise(async move { Ok(json!(ledger.add(amount.parse()?).await?)) })
    }

    pub fn deposit(&self, amount: String, user: Option<String>) -> Promise {
        let broker = self.0.clone();
        self.promise(async move {
            let user = match user {
                Some(user) => parse_address(&user)?,
                None => broker.user()?,
            };
            Ok(json!(broker.ledger().deposit_for(user, amount.parse()?).await?))
        })
    }

    pub fn refund(&self, amount: String) -> Promise {
        let ledger = self.0.ledger();
        self.promise(async move { Ok(json!(ledger.refund(amount.parse()?).await?)) })
    }

    pub fn statement(&self) -> Promise {
        let broker = self.0.clone();
        self.promise(async move { Ok(json!(broker.chain().statement(broker.user()?).await?)) })
    }

    pub fn wallet_balance(&self) -> Promise {
        let broker = self.0.clone();
        self.promise(async move { Ok(json!(broker.chain().wallet_balance(broker.user()?).await?)) })
    }

    pub fn delete(&self) -> Promise {
        let ledger = self.0.ledger();
        self.promise(async move { Ok(json!(ledger.delete().await?)) })
    }

    pub fn forget_unconfirmed(&self) -> Promise {
        let ledger = self.0.ledger();
        self.promise(async move { Ok(json!(ledger.forget_unconfirmed().await?)) })
    }

    pub fn transfer(&self, provider: String, amount: String) -> Promise {
        self.with(provider, async move |broker, provider| {
            Ok(json!(broker.ledger().transfer(provider, amount.parse()?).await?))
        })
    }

    pub fn request_retrieval(&self, provider: String, amount: Option<String>) -> Promise {
        self.with(provider, async move |broker, provider| {
            let amount = amount.map(|text| text.parse::<Amount>()).transpose()?;
            Ok(json!(broker.ledger().request_retrieval(provider, amount).await?))
        })
    }

    pub fn retrieve(&self, provider: String) -> Promise {
        self.with(provider, async |broker, provider| {
            Ok(json!(broker.ledger().retrieve(provider).await?))
        })
    }

    pub fn relay_fees(&self, provider: String) -> Promise {
        self.with(provider, async |broker, provider| {
            Ok(json!(broker.inference().relay_fees(provider).await?))
        })
    }

    pub fn fund_from_wallet(&self, provider: String, amount: String) -> Promise {
        self.with(provider, async move |broker, provider| {
            Ok(json!(broker.inference().fund_from_wallet(provider, amount.parse()?).await?))
        })
    }

    pub fn leave(&self, provider: String, relayer: Option<String>) -> Promise {
        self.with(provider, async move |broker, provider| {
            let relayer = relayer.as_deref().map(parse_address).transpose()?;
            Ok(json!(broker.inference().leave_through(provider, relayer).await?))
        })
    }

    pub fn services(&self) -> Promise {
        let inference = self.0.inference();
        self.promise(async move { Ok(json!(inference.services().await?)) })
    }

    pub fn service_metadata(&self, provider: String, service: String) -> Promise {
        self.with(provider, async move |broker, provider| {
            Ok(json!(broker.inference().service_metadata(provider, &service).await?))
        })
    }

    /// Whether it passes. A failure of the chain says nothing of the provider, and stays one.
    pub fn probe(&self, provider: String, service: String) -> Promise {
        self.with(provider, async move |broker, provider| {
            match broker.inference().probe(provider, &service).await {
                Err(error @ Error::Chain(_)) => Err(error.into()),
                reply => Ok(reply.is_ok().into()),
            }
        })
    }

    pub fn request_headers(
        &self,
        provider: String,
        service: String,
        content: String,
        is_body: bool,
        max_tokens: Option<u32>,
        prepay: bool,
    ) -> Promise {
        let mut options = HeaderOptions::default();
        (options.max_tokens, options.prepay) = (max_tokens.map(u64::from), prepay);
        self.with(provider, async move |broker, provider| {
            let (inference, body) = (broker.inference(), content.as_bytes());
            let headers = if is_body {
                let route = Route::of_body(body).map_err(Error::from)?;
                inference.request_headers_for(provider, &service, route, body, options).await?
            } else {
                inference.request_headers_with(provider, &service, &content, options).await?
            };
            Ok(headers.iter().collect())
        })
    }

    pub fn describe_request(&self, provider: String, chat_id: String, body: String) -> Promise {
        self.with(provider, async move |broker, provider| {
            let route = Route::of_body(body.as_bytes()).map_err(Error::from)?;
            let inference = broker.inference();
            Ok(json!(inference.describe_request(provider, &chat_id, route, body.as_bytes()).await?))
        })
    }

    pub fn verify_text(
        &self,
        provider: String,
        service: String,
        content: String,
        chat_id: String,
    ) -> Promise {
        self.with(provider, async move |broker, provider| {
            Ok(verdict(
                broker.inference().verify_text(provider, &service, &content, &chat_id).await?,
            ))
        })
    }

    pub fn verify_response(
        &self,
        provider: String,
        service: String,
        parts: String,
        chat_id: String,
    ) -> Promise {
        self.with(provider, async move |broker, provider| {
            let parts: Value = serde_json::from_str(&parts)?;
            let parts = parts.as_array().map_or(std::slice::from_ref(&parts), Vec::as_slice);
            Ok(verdict(
                broker.inference().verify_response(provider, &service, parts, &chat_id).await?,
            ))
        })
    }

    pub fn settle_fee(&self, provider: String, service: String, fee: String) -> Promise {
        self.with(provider, async move |broker, provider| {
            Ok(json!(broker.inference().settle_fee(provider, &service, fee.parse()?).await?))
        })
    }

    pub fn grants(&self) -> Promise {
        let inference = self.0.inference();
        self.promise(async move { Ok(json!(inference.grants().await?)) })
    }

    pub fn revoke(&self, provider: String) -> Promise {
        self.with(provider, async |broker, provider| {
            Ok(json!(broker.inference().revoke(provider).await?))
        })
    }

    pub fn revoke_all(&self, provider: String) -> Promise {
        self.with(provider, async |broker, provider| {
            Ok(json!(broker.inference().revoke_all(provider).await?))
        })
    }

    pub fn acknowledge(&self, provider: String) -> Promise {
        self.with(provider, async |broker, provider| {
            Ok(json!(broker.inference().acknowledge(provider).await?))
        })
    }

    pub fn refresh(&self, provider: String) -> Promise {
        self.with(provider, async |broker, provider| {
            Ok(json!(broker.inference().refresh(provider).await?))
        })
    }

    pub fn send(
        &self,
        provider: String,
        service: String,
        path: String,
        body: Vec<u8>,
        listener: Listener,
    ) -> Promise {
        self.with(provider, async move |broker, provider| {
            let route = Route::of_path(&path).ok_or_else(|| {
                Failure::new("not_found", "only chat, completions and embeddings are sold")
            })?;
            send(broker.inference(), provider, &service, route, &body, listener).await
        })
    }

    fn with(
        &self,
        provider: String,
        work: impl AsyncFnOnce(Broker, Address) -> Result<Value, Failure> + 'static,
    ) -> Promise {
        let broker = self.0.clone();
        self.promise(async move { work(broker, parse_address(&provider)?).await })
    }
}
