use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, PoisonError},
    time::Duration,
};

use infertab_bindings::{Chain, Wallet, platform::boxed};
use infertab_protocol::{
    Clock, Offer, SigningKey, SystemClock,
    attestation::{ATTESTED, SIGNED},
    tuning,
};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Accounts, Config, Door, Error, PublicStorage, Sales,
    accounts::{
        admit::Admission,
        book::{GATEWAY, ServingLock},
        upkeep,
    },
    attestation::agent::Agent,
    chain::{
        relay::Relayer,
        watch::{self, Watch},
    },
    config::seconds,
    engine::{Engine, Servers},
    selling::{
        door::{self, listener},
        gateway::{Gateway, ServiceOnSale},
        lister::{Checks, Lister},
    },
    tuning::TuningService,
};

/// How long the payments for the last answers get to arrive, when the gateway stops.
const LAST_PAYMENTS: Duration = Duration::from_secs(1);
const LAST_WRITES: Duration = Duration::from_secs(5);

/// Sets up a [`Provider`].
#[must_use]
pub struct Builder {
    config: Config,
    chain: Chain,
    wallet: Arc<dyn Wallet>,
    signer: SigningKey,
    clock: Arc<dyn Clock>,
    more_doors: Vec<Box<dyn Door>>,
    checks: Checks,
    public_storage: Option<Arc<dyn PublicStorage>>,
}

/// A running gateway, which also follows the chain and claims. Dropping it is like a crash.
pub struct Provider {
    gateway: Arc<Gateway>,
    address: SocketAddr,
    offers: Vec<Offer>,
    drain: Duration,
    stop: CancellationToken,
    /// These end by themselves on `stop`.
    doors: JoinSet<()>,
    engines: JoinSet<()>,
    background: JoinSet<()>,
    _lock: Option<ServingLock>,
}

impl Builder {
    /// Takes the time from `clock`.
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    /// Also sells through `door`.
    pub fn door(mut self, door: impl Door + 'static) -> Self {
        self.more_doors.push(Box::new(door));
        self
    }

    /// Takes datasets from `storage` and puts encrypted models there, for customers who ask.
    pub fn public_storage(self, storage: impl PublicStorage + 'static) -> Self {
        Self { public_storage: Some(Arc::new(storage)), ..self }
    }

    /// Lists a new or changed service only once its engine serves the model, and its URL leads here.
    /// The gateway starts either way, and keeps trying. `needs_url` is false for a service that
    /// buyers reach through another door.
    pub fn list_only_what_works(mut self, needs_url: impl Fn(&str) -> bool) -> Self {
        let config = &self.config;
        let names = config.services.iter().map(|service| &service.name);
        let names = names.chain(config.fine_tuning.iter().map(|tuning| &tuning.name));
        let visits = config.check_public_url && config.public_url.is_some();
        let urls = names.filter(|name| visits && needs_url(name)).cloned().collect();
        self.checks = Checks { engines: true, urls };
        self
    }

    /// Opens the book, catches up with the chain, brings the services there in line with the
    /// config, and starts serving.
    #[boxed]
    pub async fn start(self) -> Result<Provider, Error> {
        let Self { config, chain, wallet, signer, clock, more_doors, checks, public_storage } =
            self;
        let lock = ServingLock::take(&config.book)?;
        let accounts =
            Accounts::open_as(GATEWAY, &config, chain, Some(wallet.address()), clock).await?;
        let (socket, address) = listener::bind(config.listen)?;
        let metrics_socket = config.metrics_listen.map(listener::bind).transpose()?;
        if lock.is_some() {
            // No other gateway can be alive, so nothing waits for a lease to run out.
            accounts.book.end_leases(GATEWAY).await?;
        }
        watch::check_node(&accounts, config.chain).await?;
        accounts.coin_price()?;
        for doubt in config.doubts(accounts.chain.currency()) {
            tracing::warn!("{doubt}");
        }
        if config.chain.confirmations == 0 && !accounts.chain.rpc().is_dev() {
            tracing::warn!("`confirmations` is 0, so a deposit is served on before it is final");
        }

        let (agent, signer, verifiability) = match &config.attestation {
            Some(attestation) => {
                let (agent, signer) =
                    Agent::connect(attestation, accounts.provider, config.signer_generation)
                        .await?;
                (Some(agent), signer, ATTESTED)
            }
            None => (None, signer, SIGNED),
        };

        let (stop, mut engines, mut background) =
            (CancellationToken::new(), JoinSet::new(), JoinSet::new());
        let public_url = config
            .public_url
            .as_ref()
            .map_or_else(|| format!("http://{address}"), ToString::to_string);
        let tuning_service = match config.fine_tuning.clone() {
            Some(tuning) => Some(Arc::new(
                TuningService::open(
                    tuning,
                    accounts.clone(),
                    wallet.clone(),
                    signer.clone(),
                    &public_url,
                    verifiability,
                    public_storage,
                )
                .await?,
            )),
            None => None,
        };
        tuning_service.iter().for_each(|tuning| tuning.warn_of_crowding(&config.services));
        let (mut services, mut offers, mut servers) =
            (BTreeMap::new(), Vec::new(), Servers::new(&config.limits)?);
        for service in &config.services {
            let mut models = config.fine_tuning.iter().flat_map(|tuning| &tuning.models);
            let adapters = models.any(|model| model.serve_on.as_ref() == Some(&service.name));
            let (engine, supervisors) = Engine::start(service, adapters, &mut servers).await?;
            for supervisor in supervisors {
                engines.spawn(supervisor.supervise(stop.clone()));
            }
            let offer = offers.push_mut(service.offer(&public_url, verifiability)).clone();
            services.insert(
                offer.name.clone(),
                Arc::new(ServiceOnSale {
                    offer,
                    service_type: service.service_type,
                    engine,
                    stated: service.weights_id.clone().zip(service.quantization.clone()),
                }),
            );
        }
        for upstream in servers.known.into_values() {
            background.spawn(async move { upstream.keep_checking().await });
        }

        let (watch, follower) = Watch::start(&accounts, config.chain).await?;
        accounts.book.lease(&accounts.name, &accounts.name).await?;
        let admission = Admission::new(accounts, watch, signer.address(), &config);
        admission.release_abandoned().await?;
        let (limits, retention) = (config.limits, config.retention_days.get());
        let gateway = Arc::new(Gateway {
            tuning_service,
            agent,
            relayer: Relayer::new(&admission.accounts, wallet.clone(), &config).map(Arc::new),
            admission,
            signer,
            services,
            limits,
            withheld: Default::default(),
            running: TaskTracker::new(),
            closing: CancellationToken::new(),
        });

        // The doors want to know what is withheld, so this comes before they open.
        let lister = Lister { gateway: gateway.clone(), wallet: wallet.clone(), checks };
        if !lister.list(Some(&socket)).await? {
            background.spawn(lister.keep_listing());
        }

        if let Some(tuning_service) = gateway.tuning_service.clone() {
            background.spawn(tuning_service.clone().keep_working(gateway.admission.watch.poll()));
            background.spawn(async move { tuning_service.keep_tidy(retention).await });
        }
        let chores = gateway.clone();
        background.spawn(async move {
            let Admission { accounts, watch, .. } = &chores.admission;
            tokio::join!(
                watch.follow(accounts, follower),
                watch::keep_rereading(accounts, watch),
                accounts.keep_claiming(&*wallet, watch),
                upkeep::keep_alive(&chores.admission),
                upkeep::keep_tidy(accounts, retention),
            );
        });

        let (mut doors, mut routes) = (JoinSet::new(), door::status::health());
        match metrics_socket {
            Some((socket, _)) => drop(doors.spawn(listener::serve(
                socket,
                door::status::metrics().with_state(gateway.clone()),
                limits,
                stop.clone(),
            ))),
            None => routes = routes.merge(door::status::metrics()),
        }
        let (sales, mut exposed) =
            (Sales { gateway: gateway.clone(), public_url: public_url.into() }, Vec::new());
        for door in more_doors {
            let opened = door.open(sales.clone(), stop.clone()).await?;
            routes = routes.merge(opened.routes.with_state(()));
            exposed.extend(opened.headers);
            doors.spawn(opened.work);
        }
        doors.spawn(listener::serve(
            socket,
            door::http::router(gateway.clone(), routes, exposed),
            limits,
            stop.clone(),
        ));
        Ok(Provider {
            gateway,
            address,
            offers,
            drain: seconds(config.drain_seconds),
            stop,
            doors,
            engines,
            background,
            _lock: lock,
        })
    }
}

impl Provider {
    /// Starts setting up a provider. `wallet` lists and claims, and `signer` signs receipts
    /// and deliveries. In a TEE, the signer comes from the agent instead.
    pub fn builder(
        config: Config,
        chain: Chain,
        wallet: Arc<dyn Wallet>,
        signer: SigningKey,
    ) -> Builder {
        Builder {
            config,
            chain,
            wallet,
            signer,
            clock: Arc::new(SystemClock),
            more_doors: Vec::new(),
            checks: Checks::default(),
            public_storage: None,
        }
    }

    #[doc(hidden)]
    pub fn till(&self) -> &Accounts {
        self.accounts()
    }

    /// Where the gateway listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The services, as listed.
    pub fn offers(&self) -> &[Offer] {
        &self.offers
    }

    /// The services that are not listed yet, each with why.
    pub fn withheld(&self) -> BTreeMap<String, String> {
        self.gateway.withheld.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The fine-tuning service, as listed.
    pub fn tuning_offer(&self) -> Option<&tuning::Offer> {
        self.gateway.tuning_service.as_ref().map(|tuning_service| &tuning_service.offer)
    }

    /// The provider's money.
    pub fn accounts(&self) -> &Accounts {
        &self.gateway.admission.accounts
    }

    /// Waits until the gateway has seen all that is on chain now. False when it cannot read it.
    pub async fn catch_up(&self) -> bool {
        self.gateway.admission.watch.refresh().await
    }

    /// Takes no more requests, and lets the running ones end and be paid. Those that take too
    /// long fail, and cost nothing. The services stay listed.
    pub async fn stop(mut self) {
        let (sales, accounts) = (&self.gateway.running, &self.gateway.admission.accounts);
        sales.close();
        tracing::info!(requests = sales.len(), "draining");
        timeout(self.drain, sales.wait()).await.ok();
        self.gateway.closing.cancel();
        timeout(LAST_WRITES, sales.wait()).await.ok();
        sleep(LAST_PAYMENTS).await;
        self.stop.cancel();
        timeout(LAST_WRITES, self.doors.join_all()).await.ok();
        self.background.shutdown().await;
        self.engines.join_all().await;
        let leave = async {
            accounts.book.end_leases(&accounts.name).await.ok();
            accounts.book.close().await;
        };
        timeout(LAST_WRITES, leave).await.ok();
    }
}
