//! Keeps the idle connections of one endpoint.

use std::{
    sync::{Arc, LazyLock, Mutex, Weak},
    time::Duration,
};

use tokio::time::Instant;

use super::connection::HttpConnection;
use crate::{
    runtime::lock,
    share::{FairPool, Permit, Portion, Tenant},
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Even a busy connection is replaced after this long, so that a change in DNS takes effect.
const MAX_AGE: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Limits the total number of idle connections across all endpoints, since each takes tens of kilobytes of memory.
static IDLE_CONNECTIONS: LazyLock<FairPool> = LazyLock::new(|| FairPool::new(2048, Portion::THREE_QUARTERS));

#[derive(Default)]
struct Idle {
    /// The idle connections, each with the time of its last use. The most recently used comes last.
    connections: Vec<(HttpConnection, Instant, Permit)>,
    has_sweep_task: bool,
}

#[derive(Default)]
pub struct Pool(Arc<Mutex<Idle>>);

fn is_young(connection: &HttpConnection, now: Instant) -> bool {
    now - connection.opened_at < MAX_AGE
}

impl Pool {
    /// Returns the most recently used connection that is still usable. An HTTP/2 connection also stays in the pool, for
    /// other requests to share.
    pub fn take(&self, now: Instant) -> Option<HttpConnection> {
        loop {
            let mut idle = lock(&self.0);
            let (last, used_at, _) = idle.connections.last_mut()?;
            if let Some(shared) = last.share().filter(|shared| is_young(shared, now)) {
                *used_at = now;
                return Some(shared);
            }
            let (mut connection, ..) = idle.connections.pop()?;
            drop(idle);
            if is_young(&connection, now) && connection.is_usable() {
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
        if connection.is_http2() && idle.connections.last().is_some_and(|(last, ..)| last.is_http2()) {
            return;
        }
        let Some(permit) = IDLE_CONNECTIONS.try_take(tenant, 1) else { return };
        idle.connections.push((connection, Instant::now(), permit));
        if !std::mem::replace(&mut idle.has_sweep_task, true) {
            tokio::spawn(sweep(Arc::downgrade(&self.0)));
        }
    }

    /// Call it when a request over HTTP/2 got no reply: the connection may be dead, and new requests would otherwise keep
    /// sharing it.
    pub fn evict_http2(&self) {
        lock(&self.0).connections.retain(|(connection, ..)| !connection.is_http2());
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
    use super::*;

    #[tokio::test]
    async fn a_connection_that_is_never_idle_is_still_replaced() {
        let (pool, (near, _far)) = (Pool::default(), tokio::io::duplex(1024));
        let mut connection = HttpConnection::http1(near).await.unwrap();
        let opened_at = connection.opened_at;
        for second in 0..MAX_AGE.as_secs() {
            pool.put_back(connection, &Tenant::default());
            connection = pool.take(opened_at + Duration::from_secs(second)).unwrap();
        }
        pool.put_back(connection, &Tenant::default());
        assert!(pool.take(opened_at + MAX_AGE).is_none());
    }
}
