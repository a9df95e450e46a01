//! Opens and pools the HTTP connections of one endpoint.
//!
//! An HTTP/1 connection has no background task: the request that uses it also polls it. A general-purpose client spends
//! more time on handing requests between tasks, and on parsing the same URL each time, than on sending them.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, LazyLock, Mutex, Weak},
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use http_body_util::Full;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
    rt::{Read, Write},
};
use hyper_util::rt::TokioExecutor;
use tokio::time::Instant;
use tower::BoxError;

use super::{connector::Connector, write_tracker::WriteTracker};
use crate::{
    runtime::lock,
    share::{FairPool, Permit, Portion, Tenant},
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Limits the total number of idle connections across all endpoints, since each takes tens of kilobytes of memory.
static IDLE_CONNECTIONS: LazyLock<FairPool> = LazyLock::new(|| FairPool::new(2048, Portion::THREE_QUARTERS));

type Body = Full<Bytes>;

pub enum HttpConnection {
    /// `driver` is None once the connection has ended.
    Http1 {
        sender: http1::SendRequest<Body>,
        driver: Option<BoxFuture<'static, hyper::Result<()>>>,
        tracker: WriteTracker,
    },
    Http2(http2::SendRequest<Body>),
}

impl HttpConnection {
    pub async fn open(connector: &Connector) -> Result<Self, BoxError> {
        let stream = connector.connect().await?;
        if stream.connected().is_negotiated_h2() {
            let (sender, driver) = http2::handshake(TokioExecutor::new(), stream).await?;
            tokio::spawn(driver);
            return Ok(Self::Http2(sender));
        }
        Ok(Self::http1(stream).await?)
    }

    async fn http1(stream: impl Read + Write + Send + Unpin + 'static) -> hyper::Result<Self> {
        let tracker = WriteTracker::default();
        let (sender, driver) = http1::handshake(tracker.watching(stream)).await?;
        Ok(Self::Http1 { sender, driver: Some(driver.boxed()), tracker })
    }

    pub fn is_writing(&self) -> bool {
        matches!(self, Self::Http1 { driver: Some(_), tracker, .. } if tracker.is_backed_up())
    }

    /// Waits until the whole request is written. A receiver may send its reply before it has read the body.
    pub async fn finish_writing(&mut self) {
        poll_fn(|context| {
            self.drive(context);
            if self.is_writing() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    pub async fn send(&mut self, request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        match self {
            Self::Http2(sender) => sender.send_request(request).await,
            Self::Http1 { sender, .. } => {
                let response = sender.send_request(request);
                self.drive_while(response).await
            }
        }
    }

    /// Awaits `work` while polling the connection, since an HTTP/1 connection makes no progress otherwise.
    pub async fn drive_while<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            self.drive(context);
            work.as_mut().poll(context)
        })
        .await
    }

    /// Polls an HTTP/1 connection once. Its error can be dropped here, because hyper also reports it to the request in
    /// progress, if there is one.
    fn drive(&mut self, context: &mut Context) {
        if let Self::Http1 { driver, .. } = self {
            driver.take_if(|driver| driver.poll_unpin(context).is_ready());
        }
    }

    /// Whether the connection can take another request. It is polled first, to notice if the server has closed it.
    fn is_usable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        match self {
            Self::Http1 { sender, driver, .. } => driver.is_some() && sender.is_ready(),
            Self::Http2(sender) => !sender.is_closed(),
        }
    }
}

#[derive(Default)]
struct Idle {
    /// The idle connections, each with the time of its last use. The most recently used comes last.
    connections: Vec<(HttpConnection, Instant, Permit)>,
    has_sweep_task: bool,
}

#[derive(Default)]
pub struct Pool(Arc<Mutex<Idle>>);

impl Pool {
    /// Returns the most recently used connection that is still usable. An HTTP/2 connection also stays in the pool, for
    /// other requests to share.
    pub fn take(&self) -> Option<HttpConnection> {
        loop {
            let mut idle = lock(&self.0);
            if let Some((HttpConnection::Http2(sender), used_at, _)) = idle.connections.last_mut()
                && !sender.is_closed()
            {
                *used_at = Instant::now();
                return Some(HttpConnection::Http2(sender.clone()));
            }
            let (mut connection, ..) = idle.connections.pop()?;
            drop(idle);
            if connection.is_usable() {
                return Some(connection);
            }
        }
    }

    /// Returns a connection to the pool, or closes it if the tenant has used up its share of idle connections. Call it
    /// only after the reply has been read to its end.
    pub fn put_back(&self, connection: HttpConnection, tenant: &Tenant) {
        if connection.is_writing() {
            return;
        }
        let mut idle = lock(&self.0);
        if matches!(
            (&connection, idle.connections.last()),
            (HttpConnection::Http2(_), Some((HttpConnection::Http2(_), ..)))
        ) {
            return;
        }
        let Some(permit) = IDLE_CONNECTIONS.try_take(tenant, 1) else { return };
        idle.connections.push((connection, Instant::now(), permit));
        if !std::mem::replace(&mut idle.has_sweep_task, true) {
            tokio::spawn(sweep(Arc::downgrade(&self.0)));
        }
    }

    /// Removes the pool's HTTP/2 connections if `connection` uses HTTP/2. Call it when a request got no reply: the
    /// connection may be dead, and new requests would otherwise keep sharing it.
    pub fn evict_http2(&self, connection: &HttpConnection) {
        if matches!(connection, HttpConnection::Http2(_)) {
            lock(&self.0).connections.retain(|(connection, ..)| !matches!(connection, HttpConnection::Http2(_)));
        }
    }
}

/// Periodically closes expired and unusable idle connections. The task ends when the pool is empty or dropped.
async fn sweep(pool: Weak<Mutex<Idle>>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = lock(&pool);
        idle.connections
            .retain_mut(|(connection, used_at, _)| used_at.elapsed() < IDLE_TIMEOUT && connection.is_usable());
        if idle.connections.is_empty() {
            *idle = Idle::default();
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

    use super::*;

    #[tokio::test]
    async fn a_receiver_that_answers_before_it_reads_gets_the_whole_body() {
        for header in ["content-length: 0", "content-length: 0\r\nconnection: close"] {
            let (near, far) = tokio::io::duplex(1024);
            let receiver = tokio::spawn(async move {
                let (mut far, mut body) = (BufReader::new(far), Vec::new());
                while far.read_line(&mut String::new()).await.unwrap() > 2 {}
                far.write_all(format!("HTTP/1.1 202 Accepted\r\n{header}\r\n\r\n").as_bytes()).await.unwrap();
                far.read_to_end(&mut body).await.unwrap()
            });
            let mut connection = HttpConnection::http1(TokioIo::new(near)).await.unwrap();
            let response = connection.send(Request::post("/").body(vec![0; 1 << 20].into()).unwrap()).await.unwrap();
            assert!(response.status() == 202 && connection.is_writing());
            connection.finish_writing().await;
            drop(connection);
            assert_eq!(receiver.await.unwrap(), 1 << 20, "{header}");
        }
    }
}
