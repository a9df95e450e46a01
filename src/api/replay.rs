//! Handles the team's request for a replay. `replayer.rs` carries it out.

use axum::{Json, extract::State};

use super::{
    Shared,
    auth::access::{Allowed, UpdateDeliveries},
    detach::run_detached,
    extract::{Input, Segments},
    idempotency::IdempotencyKey,
    lookup::{SubscriptionPath, selection_of, warn_if_not_sending},
    model::{ReplayRequest, Replayed},
    problem::Result,
    replayer::{Prepared, Replay, Target},
};

/// Replay events
///
/// Queues the retained events of a time range that the subscription's present filter matches, without dampening. Their
/// requests have the header `outboxd-redelivery: true`. It skips those that are pending there. Of another namespace, it takes
/// only what was published while that one shared its events. A portal's go to every endpoint that now asks for them.
/// Takes `Idempotency-Key`. Needs `update deliveries`.
#[utoipa::path(post, path = "/v1/namespaces/{namespace}/{kind}/{name}/replay", request_body = ReplayRequest, responses((status = 200, description = "How many", body = Replayed)))]
pub async fn replay(
    State(api): Shared,
    allowed: Allowed<UpdateDeliveries>,
    Segments(path): Segments<SubscriptionPath>,
    key: IdempotencyKey,
    Input(request): Input<ReplayRequest>,
) -> Result<Json<Replayed>> {
    let mut connection = allowed.database(&api).connect().await?;
    let subscription = path.find(&mut connection, allowed.namespace()).await?;
    let selection = selection_of(&mut connection, &subscription).await?;
    let database = allowed.database(&api).in_epoch(connection.epoch());
    drop(connection);
    let target =
        Target { resource: subscription.id, namespace: allowed.namespace().to_owned(), selection, endpoint: None };
    let mut replay =
        match Replay::prepare(&api.shares.readers, database.clone(), &allowed.tenant, target, key, request).await? {
            Prepared::Ready(replay) => replay,
            Prepared::Answered(answer) => return Ok(Json(answer)),
        };
    run_detached(async move {
        let result = replay.run().await;
        if let Some(what) = replay.describe() {
            api.audit(&allowed.user_name, &subscription, "Replayed", &what);
        }
        result?;
        let not_sending = warn_if_not_sending(&mut database.connect().await?, &subscription).await?;
        replay.finish(api.retain, not_sending).await.map(Json)
    })
    .await
}
