//! Sets every subscription's delivery state to `Unknown` when no dispatcher is alive to keep it up to date.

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
const SILENCE: Duration = Duration::from_secs(30);
const INTERVAL: Duration = Duration::from_secs(5);

pub async fn run(operator: &Operator) {
    operator.controllers.listed().await;
    let mut retrier = Retrier::new("write a status");
    let mut last_alive = Instant::now();
    let mut has_reported_outage = false;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let heartbeat_ages = async { operator.config.database.connect().await?.heartbeat_ages().await }.await;
        let heard_at = heartbeat_ages.iter().flatten().min().and_then(|silence| Instant::now().checked_sub(*silence));
        last_alive = heard_at.map_or(last_alive, |heard_at| heard_at.max(last_alive));
        has_reported_outage &= heartbeat_ages.is_err();
        // A database outage is reported only once. If only the operator is cut off, the dispatchers write their own
        // status again, and the watchdog must not keep overwriting it.
        if last_alive.elapsed() < SILENCE || has_reported_outage {
            continue;
        }
        let message = match heartbeat_ages {
            Ok(_) => "no dispatcher has been alive for 30s, so nothing is being sent; look at the dispatcher pods",
            Err(_) => "the database has been out of reach for 30s, so nothing is known; look at the database",
        };
        match mark_unknown(operator, message).await {
            Ok(()) => has_reported_outage = heartbeat_ages.is_err(),
            Err(error) => retrier.warn(error),
        }
    }
}

async fn mark_unknown(operator: &Operator, message: &str) -> Result<(), cluster::Error> {
    for (identity, object) in operator.controllers.all() {
        let before = cluster::status_of(&object);
        if before.delivery.as_ref().is_some_and(|delivery| delivery.state == State::Unknown) {
            continue;
        }
        let generation = object.metadata.generation.unwrap_or_default();
        let condition =
            before.next_condition(DELIVERING, None, State::Unknown, message.to_owned(), generation, Timestamp::now());
        let status = json!({"delivery": {"state": State::Unknown}, "conditions": [condition]});
        match operator
            .config
            .cluster
            .apply_status(MANAGER, &identity, &object.resource_version().unwrap_or_default(), &status)
            .await
        {
            Ok(_) => operator.events.condition_changed(&identity, &object.uid().unwrap_or_default(), &condition),
            Err(error) if matches!(error.code(), Some(404 | 409)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
