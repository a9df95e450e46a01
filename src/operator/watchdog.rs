//! Sets every subscription's delivery state to `Unknown` when no dispatcher is alive to keep it up to date.
//!
//! The dispatchers write that state, so without the watchdog a resource would still show `Healthy` after all of them
//! had died. The watchdog reads their heartbeats from the database, so it also acts when it cannot reach the database.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject};
use serde_json::json;

use super::Operator;
use crate::{
    cluster,
    resources::{DEGRADED, DELIVERING, Delivery, Identity, State},
    runtime::retrier::Retrier,
    text,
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
        let message = match &heartbeat_ages {
            Ok(_) => {
                "no dispatcher has been alive for 30s, so nothing is being sent; look at the dispatcher pods".to_owned()
            }
            Err(error) => format!(
                "the database has been out of reach for 30s, so nothing is known; look at the database: {}",
                text::line(&error.to_string(), 512)
            ),
        };
        let mut has_marked_all = true;
        for (identity, object) in operator.controllers.all() {
            // One resource that cannot be written must not leave the others looking healthy. It is tried again in the next
            // pass. A 404 or a 409 only means that the cached copy is out of date.
            if let Err(error) = mark_unknown(operator, &identity, &object, &message).await {
                has_marked_all = false;
                if !matches!(error.code(), Some(404 | 409)) {
                    retrier.warn(error);
                }
            }
        }
        has_reported_database_outage = heartbeat_ages.is_err() && has_marked_all;
    }
}

/// Sets the delivery state and the dispatcher's conditions to `Unknown`, unless they are so already for the same reason.
async fn mark_unknown(
    operator: &Operator,
    identity: &Identity,
    object: &DynamicObject,
    message: &str,
) -> Result<(), cluster::Error> {
    let (status, generation) = (cluster::status_of(object), object.metadata.generation.unwrap_or_default());
    if status.condition(DELIVERING).is_some_and(|condition| condition.message == message) {
        return Ok(());
    }
    let conditions = [DELIVERING, DEGRADED].map(|type_| {
        status.next_condition(type_, None, State::Unknown, message.to_owned(), generation, Timestamp::now())
    });
    // The CRD requires the counts, and a resource that no dispatcher has reported on has none yet.
    let count = |count: fn(&Delivery) -> i64| status.delivery.as_ref().map_or(0, count);
    let delivery = json!({
        "state": State::Unknown,
        "delivered": count(|it| it.delivered),
        "pending": count(|it| it.pending),
        "failed": count(|it| it.failed),
        "suspensions": count(|it| it.suspensions.into()),
    });
    let (version, update) =
        (object.resource_version().unwrap_or_default(), json!({"delivery": delivery, "conditions": conditions}));
    operator.config.cluster.apply_status(MANAGER, identity, &version, &update).await?;
    operator.events.condition_changed(identity, &object.uid().unwrap_or_default(), &conditions[0]);
    Ok(())
}
