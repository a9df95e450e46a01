//! Sets every subscription's delivery state to `Unknown` when no dispatcher is alive to keep it up to date.
//!
//! The dispatchers write that state, so without the watchdog a resource would still show `Healthy` after all of them
//! had died. The watchdog reads their heartbeats from the database, so it also acts when it cannot reach the database.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

use super::Operator;
use crate::{
    cluster,
    resources::{DELIVERING, State},
    runtime::retrier::Retrier,
};

/// The watchdog has its own field manager. If it shared the operator's, the operator's next server-side apply would
/// remove these fields, including the state.
const MANAGER: &str = "outboxd-watchdog";
/// The states are set to `Unknown` once no dispatcher's heartbeat has been seen for this long.
const MAX_HEARTBEAT_AGE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_secs(5);

pub async fn run(operator: &Operator) {
    operator.controllers.listed().await;
    let mut retrier = Retrier::new("write a status");
    // The time of the latest known heartbeat of any dispatcher. It starts at the present, so that a new leader waits
    // for the full `MAX_HEARTBEAT_AGE` before it acts.
    let mut last_heartbeat = Instant::now();
    let mut has_reported_database_outage = false;
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let heartbeat_ages = async { operator.config.database.connect().await?.heartbeat_ages().await }.await;
        // This is `None` if the query failed or no dispatcher is registered. `last_heartbeat` then keeps its value.
        let newest_heartbeat = heartbeat_ages.iter().flatten().min().and_then(|age| Instant::now().checked_sub(*age));
        last_heartbeat = newest_heartbeat.map_or(last_heartbeat, |newest| newest.max(last_heartbeat));
        // A successful query ends the outage, so the next outage is reported again.
        has_reported_database_outage &= heartbeat_ages.is_err();
        // A database outage is reported only once. If only the operator is cut off, the dispatchers write their own
        // status again, and the watchdog must not keep overwriting it.
        if last_heartbeat.elapsed() < MAX_HEARTBEAT_AGE || has_reported_database_outage {
            continue;
        }
        let message = match heartbeat_ages {
            Ok(_) => "no dispatcher has been alive for 30s, so nothing is being sent; look at the dispatcher pods",
            Err(_) => "the database has been out of reach for 30s, so nothing is known; look at the database",
        };
        match mark_unknown(operator, message).await {
            Ok(()) => has_reported_database_outage = heartbeat_ages.is_err(),
            Err(error) => retrier.warn(error),
        }
    }
}

/// Sets the delivery state and the `Delivering` condition to `Unknown` on each resource that is in another state.
async fn mark_unknown(operator: &Operator, message: &str) -> Result<(), cluster::Error> {
    for (identity, object) in operator.controllers.all() {
        let current_status = cluster::status_of(&object);
        if current_status.delivery.as_ref().is_some_and(|delivery| delivery.state == State::Unknown) {
            continue;
        }
        let generation = object.metadata.generation.unwrap_or_default();
        let condition = current_status.next_condition(
            DELIVERING,
            None,
            State::Unknown,
            message.to_owned(),
            generation,
            Timestamp::now(),
        );
        let status = json!({"delivery": {"state": State::Unknown}, "conditions": [condition]});
        match operator
            .config
            .cluster
            .apply_status(MANAGER, &identity, &object.resource_version().unwrap_or_default(), &status)
            .await
        {
            Ok(_) => operator.events.condition_changed(&identity, &object.uid().unwrap_or_default(), &condition),
            // The resource was deleted (404), or has changed since it was cached (409).
            Err(error) if matches!(error.code(), Some(404 | 409)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
