//! Serves HTTP to clients who may be hostile. It limits the size and the time of a request's head, and the number of
//! connections.

mod connections;
mod tls;

use std::{io, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{either::Either, sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use self::connections::Connections;
pub use self::{
    connections::Peer,
    tls::{Tls, TlsFiles},
};

/// The size limit of a request's head, which is its request line and headers. It leaves room for the longest accepted
/// token together with the attributes of a CloudEvent in binary mode.
const MAX_HEAD_BYTES: usize = 48 << 10;
/// The time for a request's head to arrive. On a connection that is kept alive, it counts from the previous response.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that reads no data for this long is disconnected.
pub const SLOW_READER_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the requests under way get to finish, so that a client which has stalled cannot keep the process alive.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener {
    pub socket: TcpListener,
    pub tls: Option<Tls>,
    pub max_connections: usize,
}

/// Serves until `stop` is cancelled. Each request has its connection's `Arc<Peer>` as an extension.
pub async fn serve(listener: Listener, routes: Router, stop: CancellationToken) {
    let Listener { mut socket, mut tls, max_connections } = listener;
    let (connections, tasks) = (Connections::new(max_connections), TaskTracker::new());
    // axum's `accept` waits and tries again after an error, such as too many open files.
    while let Some((stream, address)) = stop.run_until_cancelled(axum::serve::Listener::accept(&mut socket)).await {
        let open = connections.open(address.ip());
        let serving =
            serve_connection(stream, tls.as_mut().map(Tls::acceptor), routes.clone(), open.peer.clone(), stop.clone());
        tasks.spawn(async move { open.run_until_evicted(serving).await });
    }
    drop(socket);
    tasks.close();
    timeout(SHUTDOWN_TIMEOUT, tasks.wait()).await.ok();
}

async fn serve_connection(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    routes: Router,
    peer: Arc<Peer>,
    stop: CancellationToken,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    rustix::net::sockopt::set_tcp_user_timeout(&stream, SLOW_READER_TIMEOUT.as_millis() as u32).ok();
    let stream = match tls {
        Some(tls) => Either::Right(timeout(TLS_HANDSHAKE_TIMEOUT, tls.accept(stream)).await??),
        None => Either::Left(stream),
    };
    let service = service_fn(move |mut request: http::Request<Incoming>| {
        request.extensions_mut().insert(peer.clone());
        routes.clone().oneshot(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        connection.await.ok();
    }
    Ok(())
}
