use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::serve::ListenerExt;
use infertab_bindings::{Chain, Wallet};
use infertab_protocol::{Clock, Offer, SigningKey, SystemClock};
use tokio::{net::TcpSocket, task::JoinSet, time::timeout};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    Config, Error, Till,
    admit::Gate,
    book::ServingLock,
    door,
    engine::Engine,
    listing,
    sale::{Shop, Stall},
    watch::Watch,
};

/// How long running requests get to end when the provider stops.
const DRAIN: Duration = Duration::from_secs(20);
const BACKLOG: u32 = 4096;

/// Sets up a [`Provider`].
#[must_use]
pub struct Builder {
    config: Config,
    chain: Chain,
    wallet: Arc<dyn Wallet>,
    signer: SigningKey,
    clock: Arc<dyn Clock>,
}

/// A running gateway, which also follows the chain and claims.
pub struct Provider {
    shop: Arc<Shop>,
    address: SocketAddr,
    offers: Vec<Offer>,
    background: JoinSet<()>,
    door: JoinSet<()>,
    accepting: DropGuard,
    _lock: ServingLock,
}

impl Builder {
    /// Takes the time from `clock`.
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    /// Opens the book, brings the services on chain in line with the config, and starts serving.
    pub async fn start(self) -> Result<Provider, Error> {
        let Self { config, chain, wallet, signer, clock } = self;
        let lock = ServingLock::take(&config.book)?;
        let till =
            Till::open_as(&config.book, chain.clone(), Some(wallet.address()), clock).await?;
        let (listener, address) = listen(config.listen)
            .map_err(|cause| Error::Listen { address: config.listen, cause })?;

        let public_url = config
            .public_url
            .as_ref()
            .map_or_else(|| format!("http://{address}"), ToString::to_string);
        let offers: Vec<Offer> =
            config.services.iter().map(|service| service.offer(&public_url)).collect();
        let stalls = config.services.iter().zip(&offers).map(|(service, offer)| {
            let stall = Stall {
                offer: offer.clone(),
                service_type: service.service_type,
                engine: Engine::new(service)?,
            };
            Ok((offer.name.clone(), Arc::new(stall)))
        });
        let stalls = stalls.collect::<Result<_, Error>>()?;
        listing::publish(&chain, &*wallet, signer.address(), &offers).await?;

        let head = chain.rpc().head().await?;
        till.book.release_abandoned(&lock, till.moment(head)).await?;
        let gate = Gate::new(till, Watch::new(head), signer.address());
        let shop = Arc::new(Shop {
            gate,
            signer,
            stalls,
            sales: TaskTracker::new(),
            closing: CancellationToken::new(),
        });

        let poll = Duration::from_millis(config.poll_ms);
        let (mut background, mut door) = (JoinSet::new(), JoinSet::new());
        let (follower, claimer) = (shop.clone(), shop.clone());
        background
            .spawn(async move { follower.gate.watch.follow(&follower.gate.till, poll).await });
        background.spawn(async move {
            claimer
                .gate
                .till
                .keep_claiming(&*wallet, &claimer.gate.watch, config.claims, poll)
                .await;
        });
        let accepting = CancellationToken::new();
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let server = axum::serve(listener, door::http::router(shop.clone()));
        let server = server.with_graceful_shutdown(accepting.clone().cancelled_owned());
        door.spawn(async move { drop(server.await) });
        Ok(Provider {
            shop,
            address,
            offers,
            background,
            door,
            accepting: accepting.drop_guard(),
            _lock: lock,
        })
    }
}

fn listen(address: SocketAddr) -> std::io::Result<(tokio::net::TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(BACKLOG)?, address))
}

impl Provider {
    /// Starts setting up a provider. `wallet` lists and claims, and `signer` signs receipts.
    pub fn builder(
        config: Config,
        chain: Chain,
        wallet: Arc<dyn Wallet>,
        signer: SigningKey,
    ) -> Builder {
        Builder { config, chain, wallet, signer, clock: Arc::new(SystemClock) }
    }

    /// Where the gateway listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The services, as listed.
    pub fn offers(&self) -> &[Offer] {
        &self.offers
    }

    /// The provider's money.
    pub fn till(&self) -> &Till {
        &self.shop.gate.till
    }

    /// Stops taking requests and lets the running ones end. Those that take too long fail, and
    /// cost nothing. The services stay listed.
    pub async fn stop(mut self) {
        drop(self.accepting);
        timeout(DRAIN, self.door.join_next()).await.ok();
        self.shop.closing.cancel();
        self.shop.sales.close();
        timeout(Duration::from_secs(5), self.shop.sales.wait()).await.ok();
        self.background.shutdown().await;
        self.shop.gate.till.book.close().await;
    }
}
