use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use axum::serve::ListenerExt;
use infertab_bindings::platform::boxed;
use infertab_broker::{routing::Router, store::StoreError};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Access, Options, routes, state::Shared, store::ResponseStore};

/// How long running requests get to end, and then their payments.
const DRAIN: Duration = Duration::from_secs(30);
const LAST_PAYMENTS: Duration = Duration::from_secs(5);
const SHORTEST_KEY: usize = 16;

/// A proxy that is listening.
pub struct Proxy {
    listener: TcpListener,
    address: SocketAddr,
    needs_key: bool,
    router: Router,
    access: Access,
    options: Options,
    exposed: bool,
}

/// Why a proxy cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum StartError {
    #[error(
        "whoever can reach {0} could spend your money, so it needs an API key. Make one with `infertab proxy key add NAME`, or listen on 127.0.0.1"
    )]
    NeedsKey(SocketAddr),
    #[error("an API key of under {SHORTEST_KEY} characters can be guessed. Choose a longer one")]
    ShortKey,
    #[error("cannot listen on {0} ({1}). Choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    #[error(transparent)]
    Journal(#[from] StoreError),
}

impl Proxy {
    /// Listens on `address`. Beyond loopback, there must be an API key.
    pub async fn bind(
        address: SocketAddr,
        router: Router,
        access: Access,
    ) -> Result<Self, StartError> {
        let exposed = !address.ip().to_canonical().is_loopback();
        let needs_key = access.has_keys(router.journal()).await?;
        if exposed && !needs_key {
            return Err(StartError::NeedsKey(address));
        }
        if access.key.as_ref().is_some_and(|key| key.len() < SHORTEST_KEY) {
            return Err(StartError::ShortKey);
        }
        let failed = |error| StartError::Listen(address, error);
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let (address, options) = (listener.local_addr().map_err(failed)?, Options::default());
        Ok(Self { listener, address, needs_key, router, access, options, exposed })
    }

    /// Replaces the default options.
    #[must_use]
    pub fn with_options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether callers must bring an API key.
    pub fn needs_key(&self) -> bool {
        self.needs_key
    }

    /// Serves until `stop`. Requests then get half a minute to end, after which they are cancelled
    /// and paid for as far as they got.
    pub async fn serve(self, stop: impl Future<Output = ()>) {
        let stopping = CancellationToken::new();
        let stop = async {
            stop.await;
            stopping.cancel();
            std::future::pending().await
        };
        tokio::select! {
            () = self.serve_until(stopping.clone()) => {}
            () = stop => {}
        }
    }

    #[boxed]
    async fn serve_until(self, stopping: CancellationToken) {
        let Self { listener, router, access, options, exposed, .. } = self;
        let store = ResponseStore::new(options.store_bytes);
        let (billing, closing) = (TaskTracker::new(), CancellationToken::new());
        let shared = Arc::new(Shared { router, access, options, store, exposed, billing, closing });
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let server = axum::serve(listener, routes::all(shared.clone()))
            .with_graceful_shutdown(stopping.clone().cancelled_owned());
        let deadline = async {
            stopping.cancelled().await;
            tokio::time::sleep(DRAIN).await;
        };
        tokio::select! {
            _ = server.into_future() => {}
            () = deadline => {}
        }
        shared.closing.cancel();
        shared.billing.close();
        timeout(LAST_PAYMENTS, shared.billing.wait()).await.ok();
        timeout(LAST_PAYMENTS, shared.router.flush()).await.ok();
    }
}
