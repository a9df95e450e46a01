//! Runs one leased portal. It sends nothing itself: it queues each event for the endpoints that want it.

use std::sync::Arc;

use super::{
    Dispatcher,
    leases::LeasedSubscription,
    route::{self, CatchUp},
    storage::Storage,
};
use crate::{
    portal::Portal,
    runtime::retrier::Retrier,
    seal::Keyring,
    store::{self, Database, leases::Lease, portals::PortalRow},
};

/// Returns when the portal is stopped, or its lease turns out to be lost.
pub async fn run(
    dispatcher: Arc<Dispatcher>,
    storage: Arc<Storage>,
    catch_up: Arc<CatchUp>,
    leased: Arc<LeasedSubscription>,
) {
    let (lease, mut keys) = (&leased.lease, dispatcher.config.keys.clone());
    let database = storage.deliveries.for_tenant(&lease.tenant());
    let serve = async {
        loop {
            let keyring = keys.borrow_and_update().clone();
            if !Retrier::new("read a portal").until_ok(|| check(&database, lease, &keyring)).await {
                return;
            }
            dispatcher.leases.mark_stale(lease.subscription);
            tokio::select! {
                () = catch_up.follow_portal(&dispatcher, lease) => {}
                () = leased.edited.notified() => {}
                Ok(()) = keys.changed() => {}
            }
        }
    };
    leased.stop.run_until_cancelled(serve).await;
}

/// Records whether this dispatcher can read the portal's settings and filter. Returns false if the lease is lost.
async fn check(database: &Database, lease: &Lease, keyring: &Keyring) -> store::Result<bool> {
    let Some(assignment) = database.connect().await?.assignment(lease).await? else { return Ok(false) };
    let row = PortalRow { identity: lease.identity.clone(), sealed: assignment.sealed };
    let obstacle = match Portal::open(row, keyring) {
        Err(why) if !assignment.has_problem => Some(why),
        _ => route::why_unreadable(database, &lease.tenant(), lease.subscription).await?,
    };
    if obstacle != assignment.obstacle {
        database.connect().await?.set_obstacle(lease, obstacle.as_deref()).await?;
    }
    Ok(true)
}
