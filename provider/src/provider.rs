use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use infertab_bindings::{Chain, Wallet};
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
    Config, Counter, Door, Error, Till,
    admit::Gate,
    agent::Agent,
    book::{GATEWAY, ServingLock},
    config::seconds,
    door::{self, listener},
    engine::{Engine, Servers},
    listing::{self, Wanted},
    shop::{Shop, Stall},
    tuning::Workshop,
    upkeep,
    watch::{self, Watch},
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
}

/// A running gateway, which also follows the chain and claims. Dropping it is like a crash.
pub struct Provider {
    shop: Arc<Shop>,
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

    /// Opens the book, catches up with the chain, brings the services there in line with the
    /// config, and starts serving.
    pub async fn start(self) -> Result<Provider, Error> {
        let Self { config, chain, wallet, signer, clock, more_doors } = self;
        let lock = ServingLock::take(&config.book)?;
        let till = Till::open_as(GATEWAY, &config, chain, Some(wallet.address()), clock).await?;
        let (socket, address) = listener::bind(config.listen)?;
        let metrics_socket = config.metrics_listen.map(listener::bind).transpose()?;
        if lock.is_some() {
            // No other gateway can be alive, so nothing waits for a lease to run out.
            till.book.end_leases(GATEWAY).await?;
        }
        watch::check_node(&till, config.chain).await?;
        if config.chain.confirmations == 0 && !till.chain.rpc().is_dev() {
            tracing::warn!("`confirmations` is 0, so a deposit is served on before it is final");
        }

        let (agent, signer, verifiability) = match &config.attestation {
            Some(attestation) => {
                let (agent, signer) =
                    Agent::connect(attestation, till.provider, config.signer_generation).await?;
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
        let workshop = match config.fine_tuning.clone() {
            Some(tuning) => Some(Arc::new(
                Workshop::open(
                    tuning,
                    till.clone(),
                    wallet.clone(),
                    signer.clone(),
                    &public_url,
                    verifiability,
                )
                .await?,
            )),
            None => None,
        };
        let (mut stalls, mut offers, mut servers) =
            (BTreeMap::new(), Vec::new(), Servers::new(&config.limits)?);
        for service in &config.services {
            let mut models = config.fine_tuning.iter().flat_map(|tuning| &tuning.models);
            let adapters = models.any(|model| model.serve_on.as_ref() == Some(&service.name));
            let (engine, supervisors) = Engine::start(service, adapters, &mut servers).await?;
            for supervisor in supervisors {
                engines.spawn(supervisor.supervise(stop.clone()));
            }
            let offer = offers.push_mut(service.offer(&public_url, verifiability)).clone();
            stalls.insert(
                offer.name.clone(),
                Arc::new(Stall { offer, service_type: service.service_type, engine }),
            );
        }
        for upstream in servers.known.into_values() {
            background.spawn(async move { upstream.keep_checking().await });
        }
        let tuning = workshop.as_ref().map(|workshop| &workshop.offer);
        listing::publish(
            &till,
            &*wallet,
            &Wanted { signer: signer.address(), offers: &offers, tuning },
        )
        .await?;

        let (watch, follower) = Watch::start(&till, config.chain).await?;
        till.book.lease(&till.name, &till.name).await?;
        let gate = Gate::new(till, watch, signer.address(), &config);
        gate.release_abandoned().await?;
        let (limits, retention) = (config.limits, config.retention_days.get());
        if let Some(workshop) = workshop.clone() {
            background.spawn(workshop.clone().keep_working(gate.watch.poll()));
            background.spawn(async move { workshop.keep_tidy(retention).await });
        }
        let shop = Arc::new(Shop {
            workshop,
            agent,
            gate,
            signer,
            stalls,
            limits,
            sales: TaskTracker::new(),
            closing: CancellationToken::new(),
        });

        let chores = shop.clone();
        background.spawn(async move {
            let Gate { till, watch, .. } = &chores.gate;
            tokio::join!(
                watch.follow(till, follower),
                watch::keep_rereading(till, watch),
                till.keep_claiming(&*wallet, watch),
                upkeep::keep_alive(&chores.gate),
                upkeep::keep_tidy(till, retention),
            );
        });

        let (mut doors, mut routes) = (JoinSet::new(), door::status::health());
        match metrics_socket {
            Some((socket, _)) => drop(doors.spawn(listener::serve(
                socket,
                door::status::metrics().with_state(shop.clone()),
                limits,
                stop.clone(),
            ))),
            None => routes = routes.merge(door::status::metrics()),
        }
        let (counter, mut exposed) =
            (Counter { shop: shop.clone(), public_url: public_url.into() }, Vec::new());
        for door in more_doors {
            let opened = door.open(counter.clone(), stop.clone()).await?;
            routes = routes.merge(opened.routes.with_state(()));
            exposed.extend(opened.headers);
            doors.spawn(opened.work);
        }
        doors.spawn(listener::serve(
            socket,
            door::http::router(shop.clone(), routes, exposed),
            limits,
            stop.clone(),
        ));
        Ok(Provider {
            shop,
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
        }
    }

    /// Where the gateway listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The services, as listed.
    pub fn offers(&self) -> &[Offer] {
        &self.offers
    }

    /// The fine-tuning service, as listed.
    pub fn tuning_offer(&self) -> Option<&tuning::Offer> {
        self.shop.workshop.as_ref().map(|workshop| &workshop.offer)
    }

    /// The provider's money.
    pub fn till(&self) -> &Till {
        &self.shop.gate.till
    }

    /// Waits until the gateway has seen all that is on chain now. False when it cannot read it.
    pub async fn catch_up(&self) -> bool {
        self.shop.gate.watch.news().await
    }

    /// Takes no more requests, and lets the running ones end and be paid. Those that take too
    /// long fail, and cost nothing. The services stay listed.
    pub async fn stop(mut self) {
        let (sales, till) = (&self.shop.sales, &self.shop.gate.till);
        sales.close();
        tracing::info!(requests = sales.len(), "draining");
        timeout(self.drain, sales.wait()).await.ok();
        self.shop.closing.cancel();
        timeout(LAST_WRITES, sales.wait()).await.ok();
        sleep(LAST_PAYMENTS).await;
        self.stop.cancel();
        timeout(LAST_WRITES, self.doors.join_all()).await.ok();
        self.background.shutdown().await;
        self.engines.join_all().await;
        let leave = async {
            till.book.end_leases(&till.name).await.ok();
            till.book.close().await;
        };
        timeout(LAST_WRITES, leave).await.ok();
    }
}
