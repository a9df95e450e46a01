//! Holds an even share of the subscriptions, and runs a worker for each.

use std::{collections::HashMap, sync::Arc};

use tokio::task::{self, JoinSet};
use uuid::Uuid;

use super::{Dispatcher, session::Session, worker};
use crate::{runtime::retrier::Patience, store};

struct Share<'a> {
    dispatcher: &'a Arc<Dispatcher>,
    session: &'a Session,
    workers: JoinSet<()>,
    subscriptions: HashMap<task::Id, i64>,
    /// The replicas that the present share was worked out for.
    peers: Vec<Uuid>,
    has_vacancy: bool,
    /// Whether the database may list leases that no worker has.
    has_leftovers: bool,
}

/// Returns once the session has been drained. Dropping it aborts the workers.
pub async fn hold(dispatcher: &Arc<Dispatcher>, session: &Session) {
    let mut share = Share {
        dispatcher,
        session,
        workers: JoinSet::new(),
        subscriptions: HashMap::new(),
        peers: Vec::new(),
        has_vacancy: false,
        has_leftovers: false,
    };
    let mut pulse = session.pulse.subscribe();
    let mut patience = Patience::with("lease subscriptions");
    let mut is_draining = false;
    while !(is_draining && share.workers.is_empty() && !share.has_leftovers) {
        tokio::select! {
            _ = pulse.changed() => share.has_vacancy |= pulse.borrow().has_unowned,
            () = session.vacancy.notified() => share.has_vacancy = true,
            Some(ended) = share.workers.join_next_with_id() => share.forget(ended),
            () = session.drain.cancelled(), if !is_draining => {
                is_draining = true;
                dispatcher.roster.members().iter().for_each(|member| member.stop.cancel());
            }
        }
        while let Some(ended) = share.workers.try_join_next_with_id() {
            share.forget(ended);
        }
        if let Err(error) = share.adjust().await {
            share.has_leftovers = true;
            patience.warn(error);
        }
    }
}

impl Share<'_> {
    fn forget(&mut self, ended: Result<(task::Id, ()), task::JoinError>) {
        let task = ended.map_or_else(|crash| crash.id(), |(task, ())| task);
        if let Some(subscription) = self.subscriptions.remove(&task) {
            self.dispatcher.roster.remove(subscription);
        }
        self.has_leftovers = true;
    }

    async fn adjust(&mut self) -> store::Result<()> {
        let Self { dispatcher, session, .. } = *self;
        let peers = session.pulse.borrow().peers.clone();
        let takes_work = !session.drain.is_cancelled() && peers.contains(&session.id);
        let may_change = takes_work && (self.has_vacancy || peers != self.peers);
        if !self.has_leftovers && !may_change {
            return Ok(());
        }
        let mut connection = session.storage.control.connect().await?;
        if self.has_leftovers {
            connection.release_others(session.id, &self.subscriptions.values().copied().collect::<Vec<_>>()).await?;
            self.has_leftovers = false;
        }
        if may_change {
            let fair = (connection.count_subscriptions().await?.unsigned_abs() as usize).div_ceil(peers.len());
            let mut kept = dispatcher.roster.members();
            kept.retain(|member| !member.stop.is_cancelled());
            kept.iter().skip(fair).for_each(|member| member.stop.cancel());
            for lease in connection.acquire(session.id, fair.saturating_sub(kept.len())).await? {
                let subscription = lease.subscription;
                if dispatcher.roster.get(subscription).is_some() {
                    // Its row was reset by hand. The old worker ends when it finds that out, and then frees the lease.
                    continue;
                }
                let member = dispatcher.roster.add(lease);
                let task = self.workers.spawn(worker::run(dispatcher.clone(), session.storage.clone(), member));
                self.subscriptions.insert(task.id(), subscription);
            }
            (self.peers, self.has_vacancy) = (peers, false);
        }
        Ok(())
    }
}
