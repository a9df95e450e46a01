//! Serves the last hour of delivery attempts, per subscription and minute, for the console's plots.

use std::collections::HashMap;

use axum::{Json, extract::State};

use super::{
    Shared,
    auth::access::{Allowed, ListDeliveries},
    extract::Params,
    model::{Activity, ActivityQuery, ActivityRow},
    problem::{Problem, Result},
};
use crate::store::activity::{MINUTES, MinuteStats};

const MAX_SUBSCRIPTIONS: usize = 100;

/// The last hour's attempts
///
/// By the minute, for up to 100 subscriptions. One that has had none is left out. Needs `list deliveries`.
#[utoipa::path(get, path = "/v1/namespaces/{namespace}/activity", params(ActivityQuery), responses((status = 200, description = "60 minutes of each", body = Activity)))]
pub async fn activity(
    State(api): Shared,
    allowed: Allowed<ListDeliveries>,
    Params(query): Params<ActivityQuery>,
) -> Result<Json<Activity>> {
    let wanted: Vec<&str> = query.subscriptions.split(',').collect();
    if wanted.len() > MAX_SUBSCRIPTIONS {
        return Err(Problem::bad_request(format!("give at most {MAX_SUBSCRIPTIONS} subscriptions at a time")));
    }
    let mut connection = allowed.database(&api).connect().await?;
    let found = connection.ids_of(allowed.scope.as_deref(), &wanted).await?;
    let (start, minutes) = connection.activity(&found.iter().map(|(id, ..)| *id).collect::<Vec<_>>()).await?;
    let mut by_subscription = HashMap::<i64, Vec<MinuteStats>>::new();
    for minute in minutes {
        by_subscription.entry(minute.subscription).or_default().push(minute);
    }
    let rows = found
        .into_iter()
        .filter_map(|(id, namespace, subscription)| Some(row(namespace, subscription, by_subscription.get(&id)?)));
    Ok(Json(Activity { start, rows: rows.collect() }))
}

/// Turns a subscription's statistics into one series for each measure, with 0 for a minute that had no attempts.
fn row(namespace: String, subscription: String, minutes: &[MinuteStats]) -> ActivityRow {
    let series = |value: fn(&MinuteStats) -> i64| {
        (0..MINUTES as i32).map(|place| minutes.iter().find(|it| it.place == place).map_or(0, value)).collect()
    };
    ActivityRow {
        namespace,
        subscription,
        succeeded: series(|it| it.succeeded.into()),
        failed: series(|it| it.failed.into()),
        total_ms: series(|it| it.total_ms),
        slowest_ms: series(|it| it.slowest_ms.into()),
    }
}
