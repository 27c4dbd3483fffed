//! A chain, a provider and the stand-in engine, in the test's own process.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use infertab_bindings::{Chain, SignerWallet};
use infertab_broker::{
    Broker, Builder, Client, Headers, Network, Reach,
    openai::types::chat::{ChatCompletionRequestUserMessage, CreateChatCompletionRequest},
};
use infertab_dev::Usdc;
use infertab_protocol::{
    Address, Amount, B256, BILLING_HEADER, BillingHeader, Clock, Domain, Fault, FaultCode, Grant,
    Payment, SignedGrant, SigningKey, SystemClock, Terms,
};
use infertab_provider::{Config, Provider, Status};
use reqwest::header::HeaderMap;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{ANSWER, Anvil, Engine, Relay, coins, key};

pub(crate) const LOCK_TIME: u64 = 3600;
/// The stand-in's usual answer: 10 input tokens at one millionth, and 4 output tokens at four.
pub(crate) const FEE: Amount = micro(26);
/// More than a short prompt and one window of output can cost.
pub(crate) const WINDOW_AND_PROMPT: Amount = micro(4700);
pub(crate) const PROVIDER: u8 = 200;

pub(crate) const fn micro(millionths: u128) -> Amount {
    Amount::from_units(millionths * 10u128.pow(12))
}

#[derive(Debug, Default)]
pub(super) struct AheadClock(AtomicU64);

impl Clock for AheadClock {
    fn now(&self) -> u64 {
        SystemClock.now() + self.0.load(Ordering::SeqCst)
    }
}

pub(crate) struct World {
    pub(crate) anvil: Anvil,
    pub(crate) chain: Chain,
    pub(crate) engine: Engine,
    /// Between customers and the provider.
    pub(crate) front: Relay,
    /// Between the provider and the chain.
    pub(crate) provider_rpc: Relay,
    pub(crate) provider: Address,
    pub(crate) signer: SigningKey,
    /// The provider's file, which the next start reads.
    pub(crate) toml: String,
    /// More variables for a gateway that runs as a command.
    pub(crate) environment: Vec<(String, String)>,
    pub(crate) folder: TempDir,
    pub(crate) http: reqwest::Client,
    pub(super) usdc: Option<Usdc>,
    running: Option<Provider>,
    pub(super) clock: Arc<AheadClock>,
}

pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Response {
    pub(crate) async fn of(request: reqwest::RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    #[track_caller]
    pub(crate) fn id(&self) -> String {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()["id"].as_str().unwrap().into()
    }

    pub(crate) fn fault(&self) -> Fault {
        Fault::from_response(self.status, self.text.as_bytes())
    }

    pub(crate) fn refusal(&self) -> (u16, FaultCode) {
        (self.status, self.fault().code)
    }
}

pub(crate) fn chat_request(prompt: &str) -> CreateChatCompletionRequest {
    let messages = vec![ChatCompletionRequestUserMessage::from(prompt).into()];
    CreateChatCompletionRequest { model: "test".into(), messages, ..Default::default() }
}

impl World {
    /// A request by hand can cost about 0.0005, so this credit covers a few at once. It does not
    /// cover a window of output.
    pub(crate) async fn new() -> Self {
        Self::with_credit("0.002").await
    }

    pub(crate) async fn with_credit(credit: &str) -> Self {
        let mut world = Self::idle(credit).await;
        world.restart().await;
        world
    }

    /// With tables added to the provider's file. Those of `[chain]` need no heading.
    pub(crate) async fn with_tables(tables: &str) -> Self {
        let mut world = Self::idle("0.002").await;
        world.reconfigure("[[service]]", &format!("{tables}\n[[service]]")).await;
        world
    }

    /// With the provider not yet started.
    pub(crate) async fn idle(credit: &str) -> Self {
        let anvil = Anvil::start().await;
        let wallet = SignerWallet(anvil.funded(PROVIDER).await);
        let chain = Chain::deploy(anvil.rpc.clone(), &wallet, LOCK_TIME as u32).await.unwrap();
        Self::idle_on(anvil, chain, credit).await
    }

    pub(crate) async fn idle_on(anvil: Anvil, chain: Chain, credit: &str) -> Self {
        let (engine, front, provider_rpc) =
            tokio::join!(Engine::start(), Relay::start(), Relay::start());
        provider_rpc.point_at(&anvil.url);
        let toml = format!(
            r#"version = 1
            listen = "127.0.0.1:0"
            public_url = "{}"
            check_public_url = false # That relay learns the gateway's port after the start.
            book = "book.db"
            [chain]
            poll_ms = 50
            [[service]]
            name = "chat"
            model = "test"
            engine_url = "{}"
            input_price = "0.000001"
            output_price = "0.000004"
            credit = "{credit}"
            default_max_tokens = 32
            "#,
            front.url, engine.url
        );
        Self {
            provider: key(PROVIDER).address(),
            usdc: None,
            signer: SigningKey::derive(B256::ZERO, b"signer"),
            folder: tempfile::tempdir().unwrap(),
            http: reqwest::Client::builder()
                .pool_idle_timeout(std::time::Duration::from_millis(500))
                .build()
                .unwrap(),
            environment: Vec::new(),
            running: None,
            clock: Arc::default(),
            anvil,
            chain,
            engine,
            front,
            provider_rpc,
            toml,
        }
    }

    pub(crate) async fn stop(&mut self) {
        if let Some(provider) = self.running.take() {
            provider.stop().await;
        }
    }

    /// Sets a key at the top of the provider's file.
    pub(crate) fn set(&mut self, line: &str) {
        self.toml = format!("{line}\n{}", self.toml);
    }

    /// The gateway itself, not the relay in front of it.
    pub(crate) fn direct(&self, path: &str) -> String {
        format!("http://{}{path}", self.running().address())
    }

    /// The sum of a metric's samples whose lines start with `name`.
    pub(crate) async fn metric(&self, name: &str) -> f64 {
        let text = Response::of(self.http.get(self.direct("/metrics"))).await.text;
        let samples = text.lines().filter(|line| line.starts_with(&format!("infertab_{name}")));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub(crate) async fn restart(&mut self) {
        self.stop().await;
        let provider = self.start_as(PROVIDER).await.unwrap();
        self.front.point_at(&format!("http://{}", provider.address()));
        self.running = Some(provider);
    }

    pub(crate) async fn start_as(&self, wallet: u8) -> Result<Provider, infertab_provider::Error> {
        let mut config =
            Config::parse(&self.toml, &self.folder.path().join("provider.toml")).unwrap();
        // The stand-in's fees are below anvil's gas, which counts only in tests that say so.
        if !self.toml.contains("gas_multiple") {
            config.claims.gas_multiple = 0;
        }
        let chain = Chain::connect(&self.network(&self.provider_rpc.url)).await.unwrap();
        let builder = Provider::builder(
            config,
            chain,
            Arc::new(SignerWallet(key(wallet))),
            self.signer.clone(),
        );
        builder.clock(self.clock.clone()).start().await
    }

    pub(crate) async fn reconfigure(&mut self, from: &str, to: &str) {
        assert!(self.toml.contains(from));
        self.toml = self.toml.replace(from, to);
        self.restart().await;
    }

    /// Moves every clock on, the chain's too.
    pub(crate) async fn pass(&self, seconds: u64) {
        self.pass_on_clocks_only(seconds);
        self.anvil.pass(seconds).await;
    }

    pub(crate) fn pass_on_clocks_only(&self, seconds: u64) {
        self.clock.0.fetch_add(seconds, Ordering::SeqCst);
    }

    pub(crate) async fn caught_up(&self) {
        assert!(self.running().catch_up().await);
    }

    pub(crate) fn network(&self, rpc_url: &str) -> Network {
        let mut network = Network::new(rpc_url.parse().unwrap(), self.chain.ledger());
        let tip = self.environment.iter().find(|(name, _)| name == "INFERTAB_PRIORITY_FEE");
        network.rpc.priority_fee = tip.map(|(_, gwei)| gwei.parse().unwrap());
        network
    }

    pub(crate) fn builder(&self, user: u8) -> Builder {
        self.builder_at(&self.anvil.url, user)
    }

    pub(crate) fn builder_at(&self, rpc_url: &str, user: u8) -> Builder {
        let builder =
            Broker::builder(self.network(rpc_url)).signer(key(user)).clock(self.clock.clone());
        // On a chain with a public id, a listing on loopback takes the user's leave.
        if self.chain.rpc().is_dev() { builder } else { builder.reach(Reach::Anywhere) }
    }

    /// Another device of a user.
    pub(crate) async fn device(&self, user: u8) -> Broker {
        self.builder(user).connect().await.unwrap()
    }

    /// A user with one coin in a new ledger.
    pub(crate) async fn customer(&self, user: u8) -> Broker {
        self.anvil.funded(user).await;
        let broker = self.device(user).await;
        broker.ledger().add(coins("1")).await.unwrap();
        broker
    }

    pub(crate) async fn client(&self, broker: &Broker) -> Client {
        broker.inference().client(self.provider, "chat").await.unwrap()
    }

    pub(crate) async fn headers(&self, broker: &Broker) -> Headers {
        broker.inference().request_headers(self.provider, "chat", "hi").await.unwrap()
    }

    pub(crate) async fn header(&self, broker: &Broker) -> String {
        self.headers(broker).await.iter().next().unwrap().1.into()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}/services/chat/v1/{path}", self.front.url)
    }

    pub(crate) async fn post(&self, header: &str, body: impl ToString) -> Response {
        Response::of(
            self.http
                .post(self.url("chat/completions"))
                .header(BILLING_HEADER, header)
                .body(body.to_string()),
        )
        .await
    }

    pub(crate) async fn send(&self, header: &str, prompt: &str) -> Response {
        self.post(header, json!(chat_request(prompt))).await
    }

    pub(crate) async fn ask(&self, broker: &Broker, prompt: &str) -> Response {
        self.send(&self.header(broker).await, prompt).await
    }

    pub(crate) async fn process(&self, broker: &Broker, id: &str) -> bool {
        broker.inference().process_response(self.provider, "chat", ANSWER, id).await.unwrap()
    }

    /// One request by the seven steps, paid.
    pub(crate) async fn buy(&self, broker: &Broker) {
        assert!(self.process(broker, &self.ask(broker, "hi").await.id()).await);
    }

    /// A header of user 1, made without the broker. `edit` changes it before it is signed.
    pub(crate) fn handmade(
        &self,
        domain: &Domain,
        edit: impl FnOnce(&mut Grant, &mut Terms),
    ) -> BillingHeader {
        let (wallet, device) = (
            SigningKey::from_bytes(key(1).to_bytes()).unwrap(),
            SigningKey::derive(B256::ZERO, b"device"),
        );
        let now = self.clock.now();
        let mut grant = Grant {
            user: wallet.address(),
            provider: self.provider,
            device: device.address(),
            cap: coins("1"),
            expiry: now + 9999,
            epoch: 0,
        };
        let prices = self.running().offers()[0].prices;
        let mut terms = Terms {
            nonce: B256::from(alloy::signers::local::PrivateKeySigner::random().to_bytes()),
            deadline: now + 60,
            service: "chat".into(),
            prices,
            body: B256::ZERO,
        };
        edit(&mut grant, &mut terms);
        let grant =
            SignedGrant { message: grant, signature: Some(wallet.sign(domain, grant.id())) };
        BillingHeader { payment: Payment::sign(domain, &device, grant, FEE, terms.hash()), terms }
    }

    pub(crate) fn running(&self) -> &Provider {
        self.running.as_ref().unwrap()
    }

    pub(crate) async fn status(&self) -> Status {
        self.running().accounts().status().await.unwrap()
    }

    pub(crate) async fn claim_report(&self) -> infertab_provider::ClaimReport {
        self.running().accounts().claim(&SignerWallet(key(PROVIDER))).await.unwrap()
    }

    pub(crate) async fn earnings(&self) -> Amount {
        self.chain.earnings(self.provider).await.unwrap()
    }

    /// Claims, and returns all that the provider has ever received on chain.
    pub(crate) async fn claim(&self) -> Amount {
        assert_eq!(self.claim_report().await.skipped, 0);
        self.earnings().await
    }

    /// The same, once the payments that follow a proxy's answers have arrived.
    pub(crate) async fn claim_when_paid(&self) -> Amount {
        super::eventually("all is paid", async || self.status().await.owed.is_zero()).await;
        self.claim().await
    }

    /// What a device has accepted and signed on its grant.
    pub(crate) async fn accepted_and_signed(&self, broker: &Broker) -> (Amount, Amount) {
        let grant = broker.inference().grants().await.unwrap()[0];
        (grant.accepted, grant.signed)
    }
}
