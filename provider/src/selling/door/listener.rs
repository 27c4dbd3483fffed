//! Accepts connections, within limits on their number and their slowness.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_io_timeout::TimeoutWriter;
use tokio_util::sync::CancellationToken;

use crate::{
    Error,
    accounts::admit::too_many,
    config::{Limits, seconds},
};

const BACKLOG: u32 = 4096;
/// Past this, hyper stops reading a request's head and answers 431 by itself.
const HEAD_BUFFER: usize = 128 << 10;
/// How many connections past the limit get an answer at one time. The rest are closed.
const TURNED_AWAY: usize = 256;

pub(crate) fn bind(address: SocketAddr) -> Result<(Arc<TcpListener>, SocketAddr), Error> {
    let bound = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let address = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?.into(), address))
    };
    bound().map_err(|cause| Error::Listen { address, cause })
}

/// Serves until `stop`, then lets the responses under way go out.
pub(crate) async fn serve(
    listener: Arc<TcpListener>,
    router: Router,
    limits: Limits,
    stop: CancellationToken,
) {
    let (open, turned_away) = (
        Arc::new(Semaphore::new(limits.connections.get() as usize)),
        Arc::new(Semaphore::new(TURNED_AWAY)),
    );
    let mut connections = JoinSet::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if let Ok(permit) = open.clone().try_acquire_owned() {
            let conversation =
                converse(stream, router.clone(), seconds(limits.slow_seconds), stop.clone());
            connections.spawn(async move { drop((conversation.await, permit)) });
        } else if let Ok(permit) = turned_away.clone().try_acquire_owned() {
            connections.spawn(async move {
                drop((timeout(Duration::from_secs(1), turn_away(stream, limits)).await, permit))
            });
        }
    }
    drop(listener);
    connections.join_all().await;
}

async fn converse(
    stream: TcpStream,
    router: Router,
    patience: Duration,
    stop: CancellationToken,
) -> hyper::Result<()> {
    stream.set_nodelay(true).ok();
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(patience));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(HEAD_BUFFER);
    let connection =
        builder.serve_connection(TokioIo::new(Box::pin(stream)), TowerToHyperService::new(router));
    let mut connection = std::pin::pin!(connection);
    if let Some(ended) = stop.run_until_cancelled(connection.as_mut()).await {
        return ended;
    }
    connection.as_mut().graceful_shutdown();
    connection.await
}

async fn turn_away(mut stream: TcpStream, limits: Limits) -> std::io::Result<u64> {
    let body = too_many(&format!("{} open connections (`limits.connections`)", limits.connections))
        .body()
        .to_string();
    let head = "HTTP/1.1 429 Too Many Requests\r\ncontent-type: application/json\r\naccess-control-allow-origin: *\r\nconnection: close";
    // A client takes a reply that comes before its request for a broken connection.
    stream.read_u8().await?;
    stream
        .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .await?;
    // Closing with the request unread would reset the connection, and could lose the answer.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
