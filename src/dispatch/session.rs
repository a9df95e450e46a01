//! Holds the state that the tasks of one session share. `lifecycle.rs` starts and ends sessions.

use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::storage::Storage;
use crate::store::leases::Heartbeat;

pub struct Session {
    pub id: Uuid,
    pub storage: Arc<Storage>,
    /// The database's reply to the latest renewal of the leases, which lists the live replicas.
    pub heartbeat: watch::Sender<Heartbeat>,
    /// Signals that there may be subscriptions which no replica has leased.
    pub unowned: Notify,
    /// Signals that customers' endpoints may have become due.
    pub endpoints_due: Notify,
    /// Tells the session to hand over all its leases and then end.
    pub drain: CancellationToken,
}

impl Session {
    /// Whether this is the oldest replica that is not draining. That replica routes and prunes.
    pub fn leads(&self, heartbeat: &Heartbeat) -> bool {
        heartbeat.peers.first() == Some(&self.id)
    }
}
