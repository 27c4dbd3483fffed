//! Setting a broker up.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use alloy::{network::TxSigner, primitives::Signature, signers::Signer};
use infertab_bindings::{Chain, Network, SignerWallet, Wallet, platform::Shareable};
use infertab_protocol::{Address, B256, Clock, SystemClock};
use tokio::sync::OnceCell;

#[cfg(not(target_arch = "wasm32"))]
use crate::Reach;
use crate::{
    Budget, Error, FineTuning, Inference, Ledger, TopUp, TopUpListener,
    attestation::{Policy, Requirement},
    inference::{Cards, InFlight, Recount, Undelivered, VoucherLog},
    shared::{PROVIDER_SILENCE, Shared, Vetting, random},
    store::{MemoryStore, Store, WalletTurn},
    tuning::Keys,
    web::Web,
};

/// Sets up a [`Broker`].
#[must_use]
pub struct Builder<On = Network> {
    on: On,
    wallet: Option<Box<dyn Wallet>>,
    store: Option<Box<dyn Store>>,
    secret: Option<B256>,
    budget: Option<Budget>,
    pays_in_background: bool,
    #[cfg_attr(target_arch = "wasm32", allow(dead_code, reason = "`fetch` decides"))]
    silence: Duration,
    grant_lifetime: Duration,
    clock: Arc<dyn Clock>,
    vetting: Option<Box<dyn Vetting>>,
    log: Option<Arc<dyn VoucherLog>>,
    recount: Option<Box<dyn Recount>>,
    on_top_up: TopUpListener,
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
            log: None,
            recount: None,
            on_top_up: TopUpListener::default(),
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

    /// Limits what the broker signs and moves by itself. The default is [`Budget::usual_for`].
    pub fn budget(self, budget: Budget) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Calls `listener` whenever a request or a job has moved money to a sub-account.
    pub fn on_top_up(self, listener: impl Fn(&TopUp) + Shareable + 'static) -> Self {
        Self { on_top_up: TopUpListener::new(listener), ..self }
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
        Self { log: Some(Arc::new(journal)), ..self }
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
        let web =
            Web::new(self.reach.unwrap_or_else(|| Reach::usual_on(chain.rpc())), self.silence)?;
        #[cfg(target_arch = "wasm32")]
        let web = Web { http: crate::web::Client };
        Ok(Broker(Arc::new(Shared {
            budget: self.budget.unwrap_or_else(|| Budget::usual_for(&chain)),
            chain,
            web,
            #[cfg(feature = "routing")]
            services: Default::default(),
            log: self.log,
            recount: self.recount,
            on_top_up: self.on_top_up,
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

    /// The limits in force.
    pub fn budget(&self) -> Budget {
        self.0.budget
    }
}
