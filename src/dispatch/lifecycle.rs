//! A replica's life in the database. A session ends when the replica stops, is taken for dead or is disowned, and with
//! the database's epoch. Nothing that one session has read is used by the next.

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

use super::{Dispatcher, checkup, feed, in_flight, prune, rebalance, route, session::Session};
use crate::{
    cluster::Install,
    ingest::cloudevents::random_uuid,
    runtime::retrier::Patience,
    store::{
        Epoch,
        leases::{LEASE, Pulse},
    },
};

const BEAT: Duration = Duration::from_secs(1);
/// Less than the lease, so that this replica stops sending before another may start.
const TRUST: Duration = LEASE.saturating_sub(Duration::from_secs(2));
/// After an outage everyone looks dead. Only a replica that has been in touch this long judges the others.
const SETTLE: Duration = Duration::from_secs(3);

/// Which install this replica is part of. That needs the Kubernetes API, which delivery must not depend on.
struct Allegiance {
    install: watch::Receiver<Option<Install>>,
    namespace: String,
}

impl Allegiance {
    /// Until the API has answered, the install namespace is all there is to go by.
    fn check(&self, owner: Option<&str>) -> Result<(), String> {
        let is_ours = |owner: &&str| match &*self.install.borrow() {
            Some(install) => install.as_str() == *owner,
            None => owner.rsplit('/').next() == Some(&self.namespace),
        };
        owner.filter(|owner| !is_ours(owner)).map_or(Ok(()), |owner| Err(Install::why_not_ours(owner)))
    }
}

pub async fn run_each(dispatcher: &Arc<Dispatcher>, stop: &CancellationToken) {
    let cluster = dispatcher.config.cluster.clone();
    let Some(first_try) = stop.run_until_cancelled(cluster.install()).await else { return };
    let (known, install) = watch::channel(first_try.ok());
    let allegiance = Allegiance { install, namespace: cluster.install_namespace.clone() };
    let _asking = AbortOnDropHandle::new(tokio::spawn(async move {
        known.send_replace(Some(Patience::with("identify the cluster").until_ok(|| cluster.install()).await));
    }));

    let mut previous = None;
    while !stop.is_cancelled() {
        let id = random_uuid();
        let enlisted = Patience::with("start dispatching").until_ok(|| async {
            enlist(dispatcher, id, previous, &allegiance)
                .await
                .inspect_err(|why| dispatcher.config.readiness.not_ready(why))
        });
        let Some((epoch, last_change)) = stop.run_until_cancelled(enlisted).await else { return };
        previous = Some(id);
        let session = Session {
            id,
            storage: dispatcher.storage.in_epoch(epoch),
            pulse: watch::Sender::default(),
            vacancy: Notify::new(),
            drain: stop.child_token(),
        };
        tracing::info!(session = %session.id, "dispatching");
        tokio::select! {
            () = keep_alive(dispatcher, &session, &allegiance) => {}
            () = session.storage.control.epoch_ends(epoch) => {
                tracing::warn!("the database has been restarted, failed over or restored; starting afresh");
            }
            () = in_flight::run(&dispatcher.roster, &session.storage.deliveries) => {}
            () = feed::follow(dispatcher, &session, last_change) => {}
            () = lead_when_oldest(dispatcher, &session) => {}
            () = rebalance::hold(dispatcher, &session) => {
                let retire = async { session.storage.control.connect().await?.retire(session.id).await };
                match retire.await {
                    Ok(()) => tracing::info!("handed everything over"),
                    Err(error) => tracing::warn!(%error, "could not sign off; the leases will lapse"),
                }
            }
        }
        dispatcher.roster.clear();
    }
}

/// Frees the leases of this replica's `previous` session at once. Returns the epoch, and the last change in it.
async fn enlist(
    dispatcher: &Dispatcher,
    id: Uuid,
    previous: Option<Uuid>,
    allegiance: &Allegiance,
) -> anyhow::Result<(Epoch, i64)> {
    let mut connection = dispatcher.storage.control.connect().await?;
    allegiance.check(connection.owner().await?.as_deref()).map_err(anyhow::Error::msg)?;
    checkup::repair_sequences(&mut connection).await?;
    if let Some(previous) = previous {
        connection.retire(previous).await?;
    }
    connection.enlist(id, &dispatcher.config.name).await?;
    Ok((connection.epoch(), connection.last_change().await?))
}

/// Returns when the leases are lost, or when they have lapsed while the replica is trying to stop.
async fn keep_alive(dispatcher: &Dispatcher, session: &Session, allegiance: &Allegiance) {
    let readiness = &dispatcher.config.readiness;
    let mut patience = Patience::with("reach the database");
    let mut in_touch_since = None;
    loop {
        let (started, is_draining) = (Instant::now(), session.drain.is_cancelled());
        let may_judge = in_touch_since.is_some_and(|since: Instant| since.elapsed() > SETTLE)
            && dispatcher.roster.is_valid(started);
        let beat = async {
            let mut connection = session.storage.control.connect().await?;
            if may_judge {
                for name in connection.reap().await? {
                    tracing::warn!(dispatcher = name, "a dispatcher went silent; its subscriptions are taken over");
                }
            }
            connection.beat(session.id, is_draining).await
        };
        match beat.await {
            Ok(Some(pulse)) => {
                if !dispatcher.roster.is_valid(started) {
                    in_touch_since = None;
                }
                in_touch_since.get_or_insert(started);
                dispatcher.roster.renew(Some(started + TRUST));
                if allegiance.check(pulse.owner.as_deref()).is_err() {
                    session.drain.cancel();
                }
                if is_draining {
                    readiness.not_ready("handing over")
                } else {
                    readiness.ready()
                }
                patience.reset();
                session.pulse.send_replace(pulse);
                // The others are told of a drain at once.
                tokio::select! {
                    () = sleep(BEAT) => {}
                    () = session.drain.cancelled(), if !is_draining => {}
                }
            }
            Ok(None) => {
                return tracing::warn!("this dispatcher was taken for dead and has lost its leases; starting afresh");
            }
            Err(error) if session.drain.is_cancelled() && !dispatcher.roster.is_valid(Instant::now()) => {
                return tracing::warn!(%error, "stopping without the database; what was not recorded will be sent again");
            }
            Err(error) => {
                in_touch_since = None;
                readiness.not_ready(format!("the database cannot be reached: {error}"));
                patience.after(error).await;
            }
        }
    }
}

/// Two routers would be correct but wasteful, so the handover needs no more care than this.
async fn lead_when_oldest(dispatcher: &Arc<Dispatcher>, session: &Session) {
    let mut pulse = session.pulse.subscribe();
    let leads = |pulse: &Pulse| session.leads(pulse);
    while pulse.wait_for(leads).await.is_ok() {
        let mut router = AbortOnDropHandle::new(tokio::spawn(route::run(dispatcher.clone(), session.storage.clone())));
        tokio::select! {
            _ = async { pulse.wait_for(|pulse| !leads(pulse)).await.map(drop) } => {}
            () = prune::run(&session.storage.deliveries, dispatcher.config.retention) => {}
            () = checkup::run(&session.storage.deliveries) => {}
            () = dispatcher.metrics.watch_inbox(&dispatcher.config.database) => {}
            _ = &mut router => {
                tracing::error!("the router crashed; starting it again");
                sleep(BEAT).await;
            }
        }
        dispatcher.metrics.forget_inbox();
    }
}
