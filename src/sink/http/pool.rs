//! Keeps the idle connections of one endpoint.

use std::{
    sync::{Arc, LazyLock, Mutex, Weak},
    time::Duration,
};

use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::Instant,
};

use super::connection::{BareConnection, HttpConnection};
use crate::{
    runtime::lock,
    share::{FairPool, Permit, Portion, Tenant},
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Even a busy connection is replaced after this long, so that a change in DNS takes effect.
const MAX_AGE: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Limits the total number of idle connections across all endpoints. It is well above the limit of open requests, because busy
/// lanes take turns at those, and would otherwise close and open connections all the time.
static IDLE_CONNECTIONS: LazyLock<FairPool> = LazyLock::new(|| FairPool::new(8192, Portion::THREE_QUARTERS));
/// An HTTP/2 connection always keeps its buffers, so it counts as this many.
const HTTP2_WEIGHT: usize = 4;
/// Limits how many idle HTTP/1 connections keep their buffers, which take tens of kilobytes each.
static WITH_BUFFERS: Semaphore = Semaphore::const_new(256);

enum Kept {
    Http2(HttpConnection),
    Http1 { connection: HttpConnection, _permit: SemaphorePermit<'static> },
    Bare(BareConnection),
}

impl Kept {
    fn new(connection: HttpConnection) -> Option<Self> {
        if connection.is_http2() {
            return Some(Self::Http2(connection));
        }
        match WITH_BUFFERS.try_acquire() {
            Ok(permit) => Some(Self::Http1 { connection, _permit: permit }),
            Err(_) => connection.into_bare().map(Self::Bare),
        }
    }

    fn is_young(&self, now: Instant) -> bool {
        let opened_at = match self {
            Self::Http2(connection) | Self::Http1 { connection, .. } => connection.opened_at,
            Self::Bare(bare) => bare.opened_at,
        };
        now - opened_at < MAX_AGE
    }

    fn is_usable(&mut self) -> bool {
        match self {
            Self::Http2(connection) | Self::Http1 { connection, .. } => connection.is_usable(),
            Self::Bare(bare) => bare.is_usable(),
        }
    }

    fn into_usable(self) -> Option<HttpConnection> {
        let mut connection = match self {
            Self::Http2(connection) | Self::Http1 { connection, .. } => connection,
            Self::Bare(bare) => bare.into_http()?,
        };
        connection.is_usable().then_some(connection)
    }
}

#[derive(Default)]
struct Idle {
    /// The idle connections, each with the time of its last use. The most recently used comes last.
    connections: Vec<(Kept, Instant, Permit)>,
    has_sweep_task: bool,
}

#[derive(Default)]
pub struct Pool(Arc<Mutex<Idle>>);

impl Pool {
    /// Returns the most recently used connection that is still usable. An HTTP/2 connection also stays in the pool, for
    /// other requests to share.
    pub fn take(&self, now: Instant) -> Option<HttpConnection> {
        let mut idle = lock(&self.0);
        loop {
            let (last, used_at, _) = idle.connections.last_mut()?;
            let is_young = last.is_young(now);
            if let Kept::Http2(last) = last
                && let Some(shared) = last.share().filter(|_| is_young)
            {
                *used_at = now;
                return Some(shared);
            }
            let (kept, ..) = idle.connections.pop()?;
            if is_young && let Some(connection) = kept.into_usable() {
                return Some(connection);
            }
        }
    }

    /// Returns a connection to the pool, or closes it if the tenant has used up its share of idle connections. Call it
    /// only after the reply has been read to its end.
    pub fn put_back(&self, connection: HttpConnection, tenant: &Tenant) {
        let mut idle = lock(&self.0);
        let is_kept_already = connection.is_http2() && matches!(idle.connections.last(), Some((Kept::Http2(_), ..)));
        if is_kept_already || connection.is_writing() {
            return;
        }
        let weight = if connection.is_http2() { HTTP2_WEIGHT } else { 1 };
        let Some(permit) = IDLE_CONNECTIONS.try_take(tenant, weight) else { return };
        let Some(kept) = Kept::new(connection) else { return };
        idle.connections.push((kept, Instant::now(), permit));
        if !std::mem::replace(&mut idle.has_sweep_task, true) {
            tokio::spawn(sweep(Arc::downgrade(&self.0)));
        }
    }

    /// Call it when a request over HTTP/2 got no reply: the connection may be dead, and new requests would otherwise keep
    /// sharing it.
    pub fn evict_http2(&self) {
        lock(&self.0).connections.retain(|(kept, ..)| !matches!(kept, Kept::Http2(_)));
    }
}

/// Periodically closes expired and unusable idle connections. The task ends when the pool is empty or dropped.
async fn sweep(pool: Weak<Mutex<Idle>>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = lock(&pool);
        idle.connections.retain_mut(|(kept, used_at, _)| used_at.elapsed() < IDLE_TIMEOUT && kept.is_usable());
        if idle.connections.is_empty() {
            *idle = Idle::default();
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn thousands_of_connections_are_kept_but_none_that_has_been_closed_or_has_got_stray_bytes() {
        let (pool, tenant, mut far_ends) = (Pool::default(), Tenant::new("crowd", 0), Vec::new());
        for _ in 0..3200 {
            let (near, far) = tokio::io::duplex(1024);
            pool.put_back(HttpConnection::http1(Box::new(near)).unwrap(), &tenant);
            far_ends.push(far);
        }
        far_ends.truncate(3100);
        for far in &mut far_ends[3000..] {
            far.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        }
        // Without this, Tokio would soon report every stream as pending, to make the task yield.
        let take_all = async { std::iter::from_fn(|| pool.take(Instant::now())).count() };
        assert_eq!(tokio::task::unconstrained(take_all).await, 3000);
    }

    #[tokio::test]
    async fn a_connection_that_is_never_idle_is_still_replaced() {
        let (pool, (near, _far)) = (Pool::default(), tokio::io::duplex(1024));
        let mut connection = HttpConnection::http1(Box::new(near)).unwrap();
        let opened_at = connection.opened_at;
        for second in 0..MAX_AGE.as_secs() {
            pool.put_back(connection, &Tenant::default());
            connection = pool.take(opened_at + Duration::from_secs(second)).unwrap();
        }
        pool.put_back(connection, &Tenant::default());
        assert!(pool.take(opened_at + MAX_AGE).is_none());
    }
}
