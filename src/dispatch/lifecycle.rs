//! Starts, renews and ends this replica's sessions in the database.
//!
//! A session ends when the replica stops, when other replicas consider it dead, when another install takes over the
//! database, or when the database's epoch ends. No data that one session has read is used by the next.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use uuid::Uuid;

use super::{
    Dispatcher, checkup, endpoints, feed, in_flight, prune, rebalance,
    route::{self, CatchUp},
    session::Session,
    totals,
};
use crate::{
    cluster::{Cluster, Install},
    ingest::cloudevents::random_uuid,
    runtime::retrier::Retrier,
    store::{
        Epoch,
        leases::{Heartbeat, LEASE},
    },
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long after a renewal this replica keeps sending. It is shorter than the lease, so that this replica stops before
/// another may start.
const LEASE_VALIDITY: Duration = LEASE.saturating_sub(Duration::from_secs(2));
/// How long a replica must have been in contact with the database before it removes dead replicas. Right after an
/// outage every replica looks dead, so the others need this time to renew their leases.
const CONTACT_BEFORE_REMOVING_DEAD: Duration = Duration::from_secs(3);

/// Checks that the database belongs to the same install as this replica. Identifying the install needs the Kubernetes
/// API, which delivery must not depend on, so `install` may not be known yet.
struct OwnershipCheck {
    install: watch::Receiver<Option<Install>>,
    /// None without a cluster. Any owner is then another install.
    namespace: Option<String>,
    _identify_task: Option<AbortOnDropHandle<()>>,
}

impl OwnershipCheck {
    async fn start(cluster: Option<Cluster>) -> Self {
        let (sender, install) = watch::channel(None);
        let Some(cluster) = cluster else { return Self { install, namespace: None, _identify_task: None } };
        sender.send_replace(cluster.install().await.ok());
        let namespace = Some(cluster.install_namespace.clone());
        let identify = tokio::spawn(async move {
            sender.send_replace(Some(Retrier::new("identify the cluster").until_ok(|| cluster.install()).await));
        });
        Self { install, namespace, _identify_task: Some(AbortOnDropHandle::new(identify)) }
    }

    /// Fails if `owner` is another install. Until the Kubernetes API has answered, only the namespaces are compared.
    fn check(&self, owner: Option<&str>) -> Result<(), String> {
        let is_ours = |owner: &&str| match &*self.install.borrow() {
            Some(install) => install.as_str() == *owner,
            None => owner.rsplit('/').next() == self.namespace.as_deref(),
        };
        owner.filter(|owner| !is_ours(owner)).map_or(Ok(()), |owner| Err(Install::why_not_ours(owner)))
    }
}

/// Runs one session after another, until `stop` is cancelled.
pub async fn run_sessions(dispatcher: &Arc<Dispatcher>, stop: &CancellationToken) {
    let starting = OwnershipCheck::start(dispatcher.config.cluster.clone());
    let Some(ownership) = stop.run_until_cancelled(starting).await else { return };

    let mut previous = None;
    while !stop.is_cancelled() {
        let id = random_uuid();
        let registered = Retrier::new("start dispatching").until_ok(|| async {
            register(dispatcher, id, previous, &ownership)
                .await
                .inspect_err(|why| dispatcher.config.readiness.not_ready(why))
        });
        let Some((epoch, last_change)) = stop.run_until_cancelled(registered).await else { return };
        previous = Some(id);
        let session = Session {
            id,
            storage: dispatcher.storage.in_epoch(epoch),
            heartbeat: watch::Sender::default(),
            unowned: Notify::new(),
            endpoints_due: Notify::new(),
            drain: stop.child_token(),
        };
        let catch_up = CatchUp::new(session.storage.deliveries.clone());
        let hold = futures::future::join(
            rebalance::hold(dispatcher, &session, &catch_up),
            endpoints::hold(dispatcher, &session, &catch_up),
        );
        tracing::info!(session = %session.id, "dispatching");
        tokio::select! {
            () = keep_alive(dispatcher, &session, &ownership) => {}
            () = session.storage.control.epoch_ends(epoch) => {
                tracing::warn!("the database has been restarted, failed over or restored; starting afresh");
            }
            () = in_flight::run(&dispatcher.leases, &session.storage.deliveries) => {}
            () = feed::follow(dispatcher, &session, last_change) => {}
            () = lead_when_oldest(dispatcher, &session) => {}
            () = totals::run(&dispatcher.leases, &session.storage.deliveries) => {}
            ((), ()) = hold => deregister(&session).await,
        }
        dispatcher.leases.clear();
    }
}

/// Registers a new session. The `previous` one is deregistered first, so that its leases are freed without waiting for
/// them to expire. Returns the epoch, and the last change in it.
async fn register(
    dispatcher: &Dispatcher,
    id: Uuid,
    previous: Option<Uuid>,
    ownership: &OwnershipCheck,
) -> anyhow::Result<(Epoch, i64)> {
    let mut connection = dispatcher.storage.control.connect().await?;
    ownership.check(connection.owner().await?.as_deref()).map_err(anyhow::Error::msg)?;
    checkup::repair_sequences(&mut connection).await?;
    if let Some(previous) = previous {
        connection.deregister(previous).await?;
    }
    connection.register(id, &dispatcher.config.name, dispatcher.config.public_url.as_deref()).await?;
    Ok((connection.epoch(), connection.last_change().await?))
}

async fn deregister(session: &Session) {
    match async { session.storage.control.connect().await?.deregister(session.id).await }.await {
        Ok(()) => tracing::info!("handed everything over"),
        Err(error) => tracing::warn!(%error, "could not sign off; the leases will lapse"),
    }
}

/// Renews the leases on every heartbeat. Returns when the leases are lost, or when they expire during a drain because
/// the database cannot be reached.
async fn keep_alive(dispatcher: &Dispatcher, session: &Session, ownership: &OwnershipCheck) {
    let readiness = &dispatcher.config.readiness;
    let mut retrier = Retrier::new("reach the database");
    // When the current unbroken series of successful renewals began.
    let mut in_contact_since = None;
    loop {
        let (started, is_draining) = (Instant::now(), session.drain.is_cancelled());
        let may_remove_dead = in_contact_since
            .is_some_and(|since: Instant| since.elapsed() > CONTACT_BEFORE_REMOVING_DEAD)
            && dispatcher.leases.is_valid(started);
        let renew_leases = async {
            let mut connection = session.storage.control.connect().await?;
            let heartbeat = connection.renew_leases(session.id, is_draining).await?;
            if !may_remove_dead || !heartbeat.as_ref().is_some_and(|heartbeat| heartbeat.has_dead) {
                return Ok(heartbeat);
            }
            for name in connection.remove_dead().await? {
                tracing::warn!(dispatcher = name, "a dispatcher went silent; its subscriptions are taken over");
            }
            connection.renew_leases(session.id, is_draining).await
        };
        match renew_leases.await {
            Ok(Some(heartbeat)) => {
                if !dispatcher.leases.is_valid(started) {
                    in_contact_since = None;
                }
                in_contact_since.get_or_insert(started);
                dispatcher.leases.renew(Some(started + LEASE_VALIDITY));
                if ownership.check(heartbeat.owner.as_deref()).is_err() {
                    session.drain.cancel();
                }
                if is_draining {
                    readiness.not_ready("handing over")
                } else {
                    readiness.ready()
                }
                retrier.reset();
                session.heartbeat.send_replace(heartbeat);
                // A drain cuts the wait short, so that the next renewal tells the other replicas of it at once.
                tokio::select! {
                    () = sleep(HEARTBEAT_INTERVAL) => {}
                    () = session.drain.cancelled(), if !is_draining => {}
                }
            }
            Ok(None) => {
                return tracing::warn!("this dispatcher was taken for dead and has lost its leases; starting afresh");
            }
            Err(error) if session.drain.is_cancelled() && !dispatcher.leases.is_valid(Instant::now()) => {
                return tracing::warn!(%error, "stopping without the database; what was not recorded will be sent again");
            }
            Err(error) => {
                in_contact_since = None;
                readiness.not_ready(format!("the database cannot be reached: {error}"));
                retrier.wait_after(error).await;
            }
        }
    }
}

/// Runs the router, retention, the checkup and the inbox metrics while this is the oldest replica. Two replicas may
/// overlap during a handover. That needs no guard, because two routers are wasteful but still correct.
async fn lead_when_oldest(dispatcher: &Arc<Dispatcher>, session: &Session) {
    let mut heartbeat = session.heartbeat.subscribe();
    let leads = |heartbeat: &Heartbeat| session.leads(heartbeat);
    while heartbeat.wait_for(leads).await.is_ok() {
        let mut router = AbortOnDropHandle::new(tokio::spawn(route::run(dispatcher.clone(), session.storage.clone())));
        tokio::select! {
            _ = async { heartbeat.wait_for(|heartbeat| !leads(heartbeat)).await.map(drop) } => {}
            () = prune::run(&session.storage.deliveries, dispatcher.config.retention) => {}
            () = checkup::run(&session.storage.deliveries) => {}
            () = dispatcher.metrics.watch_inbox(&dispatcher.config.database) => {}
            _ = &mut router => {
                tracing::error!("the router crashed; starting it again");
                sleep(HEARTBEAT_INTERVAL).await;
            }
        }
        dispatcher.metrics.forget_inbox();
    }
}
