//! What the tasks of one session share. `lifecycle.rs` starts and ends sessions.

use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::storage::Storage;
use crate::store::leases::Pulse;

pub struct Session {
    pub id: Uuid,
    pub storage: Arc<Storage>,
    pub pulse: watch::Sender<Pulse>,
    /// There may be subscriptions that nobody holds.
    pub vacancy: Notify,
    /// Hand everything over, and end.
    pub drain: CancellationToken,
}

impl Session {
    /// The oldest replica routes and prunes.
    pub fn leads(&self, pulse: &Pulse) -> bool {
        pulse.peers.first() == Some(&self.id)
    }
}
