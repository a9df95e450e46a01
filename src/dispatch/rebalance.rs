//! Leases an even share of the subscriptions, and runs a worker for each.

use std::{collections::HashMap, sync::Arc};

use tokio::task::{self, JoinSet};
use uuid::Uuid;

use super::{Dispatcher, portal, route::CatchUp, session::Session, worker};
use crate::{resources::Kind, runtime::retrier::Retrier, store};

struct Rebalancer<'a> {
    dispatcher: &'a Arc<Dispatcher>,
    session: &'a Session,
    catch_up: Arc<CatchUp>,
    workers: JoinSet<()>,
    /// The id of the subscription that each worker task serves.
    subscriptions: HashMap<task::Id, i64>,
    /// The replicas that the present share was worked out for.
    peers: Vec<Uuid>,
    /// Whether there may be subscriptions that no replica has leased.
    has_unowned: bool,
    /// Whether the database may still list leases for this session that have no worker and must be released.
    has_leases_to_release: bool,
}

/// Keeps this replica's share of the subscriptions leased, and runs their workers. Returns once the session has been
/// drained. Dropping the future aborts the workers.
pub async fn hold(dispatcher: &Arc<Dispatcher>, session: &Session, catch_up: &Arc<CatchUp>) {
    let mut rebalancer = Rebalancer {
        dispatcher,
        session,
        catch_up: catch_up.clone(),
        workers: JoinSet::new(),
        subscriptions: HashMap::new(),
        peers: Vec::new(),
        has_unowned: false,
        has_leases_to_release: false,
    };
    let mut heartbeat = session.heartbeat.subscribe();
    let mut retrier = Retrier::new("lease subscriptions");
    let mut is_draining = false;
    while !(is_draining && rebalancer.workers.is_empty() && !rebalancer.has_leases_to_release) {
        tokio::select! {
            _ = heartbeat.changed() => rebalancer.has_unowned |= heartbeat.borrow().has_unowned,
            () = session.unowned.notified() => rebalancer.has_unowned = true,
            Some(ended) = rebalancer.workers.join_next_with_id() => rebalancer.remove_ended_worker(ended),
            () = session.drain.cancelled(), if !is_draining => {
                is_draining = true;
                dispatcher.leases.resources().iter().for_each(|leased| leased.stop.cancel());
            }
        }
        while let Some(ended) = rebalancer.workers.try_join_next_with_id() {
            rebalancer.remove_ended_worker(ended);
        }
        if let Err(error) = rebalancer.adjust().await {
            // The database may have granted leases even though its reply was lost.
            rebalancer.has_leases_to_release = true;
            retrier.warn(error);
        }
    }
}

impl Rebalancer<'_> {
    fn remove_ended_worker(&mut self, ended: Result<(task::Id, ()), task::JoinError>) {
        let task = ended.map_or_else(|crash| crash.id(), |(task, ())| task);
        if let Some(subscription) = self.subscriptions.remove(&task) {
            self.dispatcher.leases.remove(subscription);
        }
        self.has_leases_to_release = true;
    }

    /// Releases the leases that have no worker. If the replicas have changed or a subscription is unleased, it then
    /// stops the workers in excess of this replica's share, or leases more subscriptions up to that share.
    async fn adjust(&mut self) -> store::Result<()> {
        let Self { dispatcher, session, .. } = *self;
        let peers = session.heartbeat.borrow().peers.clone();
        let takes_work = !session.drain.is_cancelled() && peers.contains(&session.id);
        let should_rebalance = takes_work && (self.has_unowned || peers != self.peers);
        if !self.has_leases_to_release && !should_rebalance {
            return Ok(());
        }
        let mut connection = session.storage.control.connect().await?;
        if self.has_leases_to_release {
            connection.release_others(session.id, &self.subscriptions.values().copied().collect::<Vec<_>>()).await?;
            self.has_leases_to_release = false;
        }
        if should_rebalance {
            let fair_share = (connection.count_subscriptions().await?.unsigned_abs() as usize).div_ceil(peers.len());
            let mut kept = dispatcher.leases.resources();
            kept.retain(|leased| !leased.stop.is_cancelled());
            kept.iter().skip(fair_share).for_each(|leased| leased.stop.cancel());
            for lease in connection.acquire(session.id, fair_share.saturating_sub(kept.len())).await? {
                let subscription = lease.subscription;
                if dispatcher.leases.get(subscription).is_some() {
                    // A worker still runs for this subscription, so its lease row was reset by hand. That worker ends
                    // when it finds out, and the lease is then released.
                    continue;
                }
                let leased = dispatcher.leases.add(lease);
                let (dispatcher, storage, catch_up) =
                    (dispatcher.clone(), session.storage.clone(), self.catch_up.clone());
                let task = match leased.lease.identity.kind {
                    Kind::WebhookPortal => self.workers.spawn(portal::run(dispatcher, storage, catch_up, leased)),
                    _ => self.workers.spawn(worker::run(dispatcher, storage, catch_up, leased)),
                };
                self.subscriptions.insert(task.id(), subscription);
            }
            (self.peers, self.has_unowned) = (peers, false);
        }
        Ok(())
    }
}
