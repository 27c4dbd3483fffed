use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use alloy::{
    dyn_abi::TypedData,
    network::TxSigner,
    primitives::{Signature, TxHash},
    rpc::types::TransactionRequest,
    signers::Signer,
    sol_types::SolCall,
};
use infertab_bindings::{
    Chain, Intent, Network, SignerWallet, Wallet, abi::Ledger::transferCall, platform, request,
};
use infertab_protocol::{Address, Amount, B256, Clock, SigningKey, SystemClock, keccak256};
use tokio::sync::OnceCell;

#[cfg(not(target_arch = "wasm32"))]
use crate::Reach;
use crate::{
    Budget, Error, FineTuning, Inference, Ledger,
    attestation::{Policy, Requirement},
    endpoint::Endpoint,
    inference::{Cards, Errand, InFlight, Recount, Undelivered, Witness},
    store::{Entry, MemoryStore, Store, WalletTurn},
    tuning::Keys,
};

/// A gateway of an earlier release sends nothing of a whole answer until the model has finished.
pub(crate) const PROVIDER_SILENCE: Duration = Duration::from_secs(1800);

alloy::sol! {
    #[derive(serde::Serialize)]
    struct UnlockDevice {
        address user;
        string purpose;
    }
}

/// Sets up a [`Broker`].
#[must_use]
pub struct Builder<On = Network> {
    on: On,
    wallet: Option<Box<dyn Wallet>>,
    store: Option<Box<dyn Store>>,
    secret: Option<B256>,
    budget: Option<Budget>,
    pays_in_background: bool,
    silence: Duration,
    grant_lifetime: Duration,
    clock: Arc<dyn Clock>,
    vetting: Option<Box<dyn Vetting>>,
    witness: Option<Arc<dyn Witness>>,
    recount: Option<Box<dyn Recount>>,
    #[cfg(not(target_arch = "wasm32"))]
    reach: Option<Reach>,
}

impl<On> Builder<On> {
    fn new(on: On) -> Self {
        Self {
            on,
            wallet: None,
            store: None,
            secret: None,
            budget: None,
            pays_in_background: false,
            silence: PROVIDER_SILENCE,
            grant_lifetime: Duration::from_secs(30 * 24 * 3600),
            clock: Arc::new(SystemClock),
            vetting: None,
            witness: None,
            recount: None,
            #[cfg(not(target_arch = "wasm32"))]
            reach: None,
        }
    }

    /// Pays from any alloy signer. Without a signer or a wallet, the broker can only list.
    pub fn signer(self, signer: impl Signer + TxSigner<Signature> + Send + Sync + 'static) -> Self {
        self.wallet(SignerWallet(signer))
    }

    /// Pays from a wallet that sends its own transactions.
    pub fn wallet(self, wallet: impl Wallet + 'static) -> Self {
        Self { wallet: Some(Box::new(wallet)), ..self }
    }

    /// Keeps grants, running totals and the budget spent in `store`. Without one they last as long
    /// as the broker.
    pub fn store(self, store: impl Store + 'static) -> Self {
        Self { store: Some(Box::new(store)), ..self }
    }

    /// The secret from which device keys are derived, since the store never holds a key. By
    /// default it comes from one wallet signature for each broker that has a store. Set it to
    /// avoid that prompt, or when the wallet signs the same message differently each time or, as a
    /// contract wallet, not at all.
    pub fn device_secret(self, secret: B256) -> Self {
        Self { secret: Some(secret), ..self }
    }

    /// Limits what the broker signs and moves by itself. The default is [`Budget::usual_on`].
    pub fn budget(self, budget: Budget) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Has no answer wait for its payment to reach the provider, which then follows within moments.
    /// By default, the last request that is running does wait. Call [`Inference::flush`] before the
    /// program ends, or the last payment waits for the next request.
    pub fn pay_in_background(self) -> Self {
        Self { pays_in_background: true, ..self }
    }

    /// How long a provider may send nothing at all: 30 minutes by default. On wasm32 the runtime's
    /// `fetch` decides that.
    pub fn silence(self, silence: Duration) -> Self {
        Self { silence, ..self }
    }

    /// How long a new grant lasts: 30 days by default, and at least an hour.
    pub fn grant_lifetime(self, lifetime: Duration) -> Self {
        Self { grant_lifetime: lifetime.max(Duration::from_secs(3600)), ..self }
    }

    /// Makes no header or order for a provider, and uploads nothing to it, unless it has shown within
    /// the last hour a quote that binds its signer and meets `policy`.
    pub fn require_attestation(self, policy: Policy) -> Self {
        Self { vetting: Some(Box::new(Requirement { policy, met: Default::default() })), ..self }
    }

    /// Which addresses providers' URLs may lead to. By default, private ones are allowed only on a
    /// local chain, with id 31337.
    #[cfg(not(target_arch = "wasm32"))]
    pub fn reach(self, reach: Reach) -> Self {
        Self { reach: Some(reach), ..self }
    }

    /// Writes all that is signed and paid for inference to `journal`.
    #[cfg(feature = "routing")]
    pub fn journal(self, journal: crate::journal::Journal) -> Self {
        Self { witness: Some(Arc::new(journal)), ..self }
    }

    /// Recounts tokens, and refuses a bill beyond the audit's tolerance.
    #[cfg(feature = "routing")]
    pub fn audit(self, audit: crate::Audit) -> Self {
        Self { recount: Some(Box::new(audit)), ..self }
    }

    /// Takes the time from `clock`.
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    #[cfg_attr(target_arch = "wasm32", allow(clippy::arc_with_non_send_sync))]
    fn finish(self, chain: Chain) -> Result<Broker, Error> {
        let secret = match (self.secret, &self.store) {
            (None, None) => Some(random()?),
            (secret, _) => secret,
        };
        #[cfg(not(target_arch = "wasm32"))]
        let reach = self.reach.unwrap_or_else(|| Reach::usual_on(chain.rpc()));
        Ok(Broker(Arc::new(Shared {
            budget: self.budget.unwrap_or_else(|| Budget::usual_on(chain.rpc())),
            chain,
            #[cfg(not(target_arch = "wasm32"))]
            reach,
            #[cfg(not(target_arch = "wasm32"))]
            http: reach.client(self.silence)?,
            #[cfg(target_arch = "wasm32")]
            http: platform::http_client(self.silence)?,
            witness: self.witness,
            recount: self.recount,
            wallet: self.wallet,
            store: self.store.unwrap_or_else(|| Box::new(MemoryStore::default())),
            secret: OnceCell::new_with(secret),
            device: Mutex::default(),
            grant_lifetime: self.grant_lifetime.as_secs(),
            clock: self.clock,
            vetting: self.vetting,
            keys: Keys::default(),
            cards: Cards::default(),
            in_flight: InFlight::default(),
            undelivered: Undelivered::default(),
            pays_in_background: self.pays_in_background,
        })))
    }
}

impl Builder<Network> {
    /// Connects to the chain, and checks that the ledger is there.
    pub async fn connect(self) -> Result<Broker, Error> {
        let chain = Chain::connect(&self.on).await?;
        let broker = self.finish(chain)?;
        broker.see_earlier_writes().await;
        Ok(broker)
    }
}

impl Builder<Chain> {
    /// Makes the broker.
    pub fn build(self) -> Result<Broker, Error> {
        let chain = self.on.clone();
        self.finish(chain)
    }
}

/// One user on one device. Clones share everything, and can be used from many tasks.
#[derive(Clone)]
pub struct Broker(pub(crate) Arc<Shared>);

impl Broker {
    /// Starts setting up a broker for a deployment.
    pub fn builder(network: Network) -> Builder {
        Builder::new(network)
    }

    /// Starts setting up a broker on a connection that is already made.
    pub fn on(chain: Chain) -> Builder<Chain> {
        Builder::new(chain)
    }

    /// The user's money.
    pub fn ledger(&self) -> Ledger {
        Ledger(self.0.clone())
    }

    /// Listing, requests and payment.
    pub fn inference(&self) -> Inference {
        Inference(self.0.clone())
    }

    /// Datasets, jobs and their models.
    pub fn fine_tuning(&self) -> FineTuning {
        FineTuning(self.0.clone())
    }

    /// The wallet's address.
    pub fn user(&self) -> Result<Address, Error> {
        self.0.user()
    }

    /// Has reads wait for what another broker on the same store has just written to the chain.
    /// [`Builder::connect`] does this, and so does every step that moves money.
    pub async fn see_earlier_writes(&self) {
        if let Ok(user) = self.user() {
            WalletTurn::see_last_write(&*self.0.store, self.chain().rpc(), user).await;
        }
    }

    /// The connection to the contracts.
    pub fn chain(&self) -> &Chain {
        &self.0.chain
    }
}

/// A test that a provider's signer must pass. As a trait, it keeps quote verification out of a wasm
/// module that never asks for it.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub(crate) trait Vetting: platform::Shareable {
    async fn vet(
        &self,
        shared: &Shared,
        provider: Address,
        signer: Address,
        endpoint: &Endpoint,
    ) -> Result<(), Error>;
}

pub(crate) struct Shared {
    pub(crate) chain: Chain,
    pub(crate) http: reqwest::Client,
    pub(crate) budget: Budget,
    pub(crate) grant_lifetime: u64,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) vetting: Option<Box<dyn Vetting>>,
    pub(crate) keys: Keys,
    pub(crate) cards: Cards,
    pub(crate) in_flight: InFlight,
    pub(crate) undelivered: Undelivered,
    pub(crate) pays_in_background: bool,
    pub(crate) recount: Option<Box<dyn Recount>>,
    witness: Option<Arc<dyn Witness>>,
    #[cfg(not(target_arch = "wasm32"))]
    reach: Reach,
    wallet: Option<Box<dyn Wallet>>,
    store: Box<dyn Store>,
    secret: OnceCell<B256>,
    /// The device key that was used last, by its salt.
    device: Mutex<Option<(B256, SigningKey)>>,
}

impl Shared {
    pub(crate) fn endpoint(&self, url: &str) -> Result<Endpoint, Error> {
        let endpoint = self.unvisited(url);
        #[cfg(not(target_arch = "wasm32"))]
        self.reach.check(url).map_err(|cause| endpoint.broken(cause))?;
        Ok(endpoint)
    }

    /// Unchecked, so nothing may be sent to it.
    pub(crate) fn unvisited(&self, url: &str) -> Endpoint {
        Endpoint { http: self.http.clone(), url: url.into() }
    }

    /// For a request that no router sends.
    pub(crate) fn errand(&self) -> Errand {
        Errand::new(self.witness.clone())
    }

    pub(crate) fn wallet(&self) -> Result<&dyn Wallet, Error> {
        self.wallet.as_deref().ok_or(Error::NoWallet)
    }

    pub(crate) fn user(&self) -> Result<Address, Error> {
        self.wallet().map(Wallet::address)
    }

    pub(crate) async fn secret(&self) -> Result<B256, Error> {
        let unlock = || async {
            let purpose = "Unlock the device keys that infertab keeps on this machine".into();
            let message = UnlockDevice { user: self.user()?, purpose };
            let data = TypedData::from_struct(&message, Some(self.chain.domain().eip712()));
            self.wallet()?
                .sign(&data)
                .await?
                .map_or_else(random, |signature| Ok(keccak256(signature.as_bytes())))
        };
        self.secret.get_or_try_init(unlock).await.copied()
    }

    /// Deriving a key takes as long as signing with it.
    pub(crate) fn device_key(&self, secret: B256, salt: B256) -> SigningKey {
        let mut last = self.device.lock().unwrap_or_else(PoisonError::into_inner);
        last.take_if(|(known, _)| *known != salt);
        last.get_or_insert_with(|| (salt, SigningKey::derive(secret, &salt[..]))).1.clone()
    }

    pub(crate) async fn vet(
        &self,
        provider: Address,
        signer: Address,
        endpoint: &Endpoint,
    ) -> Result<(), Error> {
        let Some(vetting) = &self.vetting else { return Ok(()) };
        vetting.vet(self, provider, signer, endpoint).await
    }

    /// The tab with a provider, locked until the entry is dropped.
    pub(crate) async fn tab(&self, provider: Address) -> Result<Box<dyn Entry>, Error> {
        self.entry(provider, "").await
    }

    /// Holds only a grant that a contract wallet has been asked to register. Take it after the tab.
    pub(crate) async fn proposal(&self, provider: Address) -> Result<Box<dyn Entry>, Error> {
        self.entry(provider, "-0").await
    }

    async fn entry(&self, provider: Address, part: &str) -> Result<Box<dyn Entry>, Error> {
        let (chain, serving) = (self.chain.domain().chain_id(), self.chain.serving());
        let key = format!("{chain}-{serving:x}-{:x}-{provider:x}{part}", self.user()?);
        Ok(self.store.open(&key).await?)
    }

    /// Makes the next header for `provider` read the chain again.
    pub(crate) async fn mark_stale(&self, provider: Address) -> Result<(), Error> {
        self.cards.mark_stale(provider);
        let mut entry = self.tab(provider).await?;
        entry.tab().mark_stale();
        Ok(entry.commit().await?)
    }

    pub(crate) async fn call_ledger(
        &self,
        call: impl SolCall,
        value: Amount,
    ) -> Result<TxHash, Error> {
        self.transact(None, request(self.chain.ledger(), &call, value)).await
    }

    pub(crate) async fn call_serving(&self, call: impl SolCall) -> Result<TxHash, Error> {
        self.call(self.chain.serving(), call).await
    }

    pub(crate) async fn call(&self, to: Address, call: impl SolCall) -> Result<TxHash, Error> {
        self.transact(None, request(to, &call, Amount::ZERO)).await
    }

    /// Waits for an earlier top-up of a sub-account, whichever process sent it. True if what was
    /// read of the chain before may be out of date.
    pub(crate) async fn await_top_up(
        &self,
        serving: Address,
        provider: Address,
    ) -> Result<bool, Error> {
        let mut turn = self.wallet_turn().await?;
        let mut sending = self.chain.rpc().sending(self.wallet()?, &mut turn);
        Ok(sending.catch_up(Intent::top_up(serving, provider)).await?)
    }

    /// Its amount must rest on a reading that [`await_top_up`](Self::await_top_up) has let stand.
    pub(crate) async fn top_up(&self, call: transferCall) -> Result<TxHash, Error> {
        let intent = Intent::top_up(call.serving, call.provider);
        self.transact(Some(intent), request(self.chain.ledger(), &call, Amount::ZERO)).await
    }

    async fn transact(
        &self,
        intent: Option<Intent>,
        request: TransactionRequest,
    ) -> Result<TxHash, Error> {
        let (mut turn, intent) =
            (self.wallet_turn().await?, intent.unwrap_or(Intent::of(&request)));
        let mut sending = self.chain.rpc().sending(self.wallet()?, &mut turn);
        Ok(sending.transact(intent, request).await?.transaction_hash)
    }

    pub(crate) async fn wallet_turn(&self) -> Result<WalletTurn<'_>, Error> {
        Ok(WalletTurn::take(&*self.store, self.chain.rpc(), self.user()?).await?)
    }
}

pub(crate) fn random() -> Result<B256, Error> {
    let mut bytes = B256::ZERO;
    getrandom::fill(&mut bytes.0).map_err(Error::Randomness)?;
    Ok(bytes)
}
