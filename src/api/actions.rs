//! Handles the requests that act on a subscription or on many of its deliveries: requeue, resume, test and purge.

use axum::{Json, extract::State, http::StatusCode};
use jiff::Timestamp;

use super::{
    Shared,
    auth::access::{Allowed, DeleteDeliveries, UpdateDeliveries},
    detach::run_detached,
    extract::{Input, Params, Segments, bound_or},
    lookup::{SubscriptionPath, find_subscriptions, search_in, selection_of, warn_if_not_sending},
    model::{
        DeliveryStatus, MAX_REQUEUE_IDS, PurgeQuery, Purged, RequeueRequest, Requeued, ResumeQuery, Resumed, TestQueued,
    },
    problem::{Problem, Result},
};
use crate::{
    resources::Kind,
    store::{Connection, scope::ScopedSubscription},
};

/// Requeue deliveries
///
/// By id, or all of a subscription. Those that are not failed are skipped. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/deliveries/requeue", request_body = RequeueRequest, responses((status = 200, description = "How many", body = Requeued)))]
pub async fn requeue_many(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Input(request): Input<RequeueRequest>,
) -> Result<Json<Requeued>> {
    let mut connection = allowed.database(&api).connect().await?;
    let (bound, targets) = requeue_targets(&mut connection, allowed.namespace(), &request).await?;
    run_detached(async move {
        let mut answer = Requeued { bound: request.dry_run.then_some(bound), ..Requeued::default() };
        for (subscription, ids) in targets {
            let count = match (ids, request.dry_run) {
                (Some(ids), true) => ids.len() as i64,
                (Some(ids), false) => connection.requeue(subscription.id, &ids).await?,
                (None, true) => connection.count_by(subscription.id, &[DeliveryStatus::Failed], bound).await?,
                (None, false) => connection.requeue_failed(subscription.id, bound).await?,
            };
            if count > 0 && !request.dry_run {
                api.audit(
                    &allowed.user_name,
                    &subscription,
                    "Requeued",
                    &format!("requeued failed deliveries: {count}"),
                );
            }
            answer.requeued += count;
            answer.warnings.extend(warn_if_not_sending(&mut connection, &subscription).await?.filter(|_| count > 0));
        }
        Ok(Json(answer))
    })
    .await
}

/// A subscription with the ids of its deliveries to requeue, or with None for all that have failed.
type RequeueTarget = (ScopedSubscription, Option<Vec<i64>>);

/// Returns the request's bound, and what it names.
async fn requeue_targets(
    connection: &mut Connection,
    namespace: &str,
    request: &RequeueRequest,
) -> Result<(Timestamp, Vec<RequeueTarget>)> {
    match (&request.ids, &request.subscription) {
        (Some(ids), None) if ids.len() > MAX_REQUEUE_IDS => {
            Err(Problem::bad_request(format!("give at most {MAX_REQUEUE_IDS} ids at a time")))
        }
        (Some(ids), None) => {
            let all = connection.scope(Some(namespace), None).await?;
            let bound = bound_or(request.bound, connection.now().await?)?;
            let searched = search_in(connection, &all, None).await?.subscriptions;
            let failed = connection.failed_of(&searched, ids, bound).await?;
            let targets = failed.chunk_by(|a, b| a.0 == b.0).filter_map(|rows| {
                let resource = all.iter().find(|subscription| subscription.id == rows[0].1)?;
                Some((
                    ScopedSubscription { id: rows[0].0, ..resource.clone() },
                    Some(rows.iter().map(|(.., id)| *id).collect()),
                ))
            });
            Ok((bound, targets.collect()))
        }
        (None, Some(reference)) => {
            let subscription = find_subscriptions(connection, Some(namespace), reference).await?.swap_remove(0);
            Ok((bound_or(request.bound, connection.bound(subscription.id).await?)?, vec![(subscription, None)]))
        }
        _ => Err(Problem::bad_request(r#"give either "ids" or "subscription""#)),
    }
}

/// Resume a subscription
///
/// Lifts a suspension by outboxd, and makes the retries due now. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/resume", params(ResumeQuery), responses((status = 200, description = "Resumed", body = Resumed)))]
pub async fn resume(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
    Params(ResumeQuery { dry_run }): Params<ResumeQuery>,
) -> Result<Json<Resumed>> {
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let before = connection.subscription_stats(&[subscription.id]).await?.pop().unwrap_or_default();
    let (due, scheduled) = if dry_run {
        Some(connection.count_due_and_scheduled(subscription.id).await?).unzip()
    } else {
        connection.resume(subscription.id).await?;
        api.audit(&allowed.user_name, &subscription, "Resumed", "resumed it, which makes its retries due");
        (None, None)
    };
    Ok(Json(Resumed { resumed: before.suspension.is_some(), suspended_by_spec: before.suspend, due, scheduled }))
}

/// Send a test
///
/// Queues an event of the type `outboxd.test` for this subscription alone, in each of its channels, whatever its filter.
/// It goes before the backlog, and is tried once even while the subscription is suspended. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/test", responses((status = 202, description = "Queued", body = TestQueued)))]
pub async fn test(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
) -> Result<(StatusCode, Json<TestQueued>)> {
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    if subscription.identity.kind == Kind::WebhookPortal {
        return Err(Problem::conflict(
            "a portal has no endpoint of its own; open a customer's page with `outboxd customers token`, and test there",
        ));
    }
    let lanes = selection_of(&mut connection, &subscription).await?.lanes();
    let (event_id, delivery_ids) = connection.send_test(subscription.id, &lanes).await?;
    api.audit(&allowed.user_name, &subscription, "Tested", "sent a test event");
    Ok((StatusCode::ACCEPTED, Json(TestQueued { event_id, delivery_ids })))
}

/// Purge deliveries
///
/// Removes a backlog for good. A deleted subscription whose backlog is purged is forgotten. Needs `delete deliveries`.
#[utoipa::path(delete, path = "/v1/namespaces/{namespace}/{kind}/{name}/deliveries", params(PurgeQuery), responses((status = 200, description = "How many", body = Purged)))]
pub async fn purge(
    State(api): Shared,
    allowed: Allowed<DeleteDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
    Params(query): Params<PurgeQuery>,
) -> Result<Json<Purged>> {
    let statuses = match query.status {
        Some(DeliveryStatus::InProgress) => {
            return Err(Problem::bad_request(
                "a request that is open cannot be taken back; status=pending covers its retries",
            ));
        }
        Some(status) => vec![status],
        None => vec![DeliveryStatus::Pending, DeliveryStatus::Failed],
    };
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let bound = bound_or(query.bound, connection.bound(subscription.id).await?)?;
    if query.dry_run {
        return Ok(Json(Purged {
            purged: connection.count_by(subscription.id, &statuses, bound).await?,
            bound: Some(bound),
        }));
    }
    run_detached(async move {
        let purged = connection.purge(subscription.id, &statuses, bound).await?;
        let which = query.status.map_or("pending and failed", DeliveryStatus::as_str);
        api.audit(&allowed.user_name, &subscription, "Purged", &format!("purged {which} deliveries: {purged}"));
        Ok(Json(Purged { purged, bound: None }))
    })
    .await
}
