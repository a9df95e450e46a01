//! Routes orphaned deliveries again. A delivery is orphaned when its Slack channel is removed from the spec before it
//! is delivered. Routing it by the new spec means that correcting a mistyped channel also gets its backlog delivered.

use std::sync::Arc;

use crate::{
    filter::{Filter, answers::Answers, selection::Selection},
    resources::Spec,
    share::Tenant,
    store::{self, Database},
};

/// The page is small because each orphaned delivery costs a few statements while the routing lock is held.
const PAGE: usize = 20;

/// Moves the subscription's orphaned deliveries to the lanes that `spec` chooses for them. Failed deliveries are
/// included only if `with_failed`.
///
/// The caller must make sure that no lane outside the spec is still running, since it could be sending one of them.
pub async fn reroute(
    database: &Database,
    tenant: &Tenant,
    subscription: i64,
    spec: Arc<Spec>,
    with_failed: bool,
) -> store::Result<()> {
    let lanes = spec.lanes();
    if with_failed {
        database.connect().await?.keep_lanes(subscription, &lanes).await?;
    }
    let mut after = 0;
    loop {
        let orphans = database.connect().await?.orphans(subscription, &lanes, with_failed, after, PAGE).await?;
        let Some(last) = orphans.last() else { return Ok(()) };
        after = last.id;
        let (filter, mut moves) = (Filter::compile(&Selection::of(&spec, Vec::new())), Vec::new());
        for orphan in orphans {
            let Some(event) = database.connect().await?.events(&[orphan.event]).await?.pop() else {
                moves.push((orphan, Vec::new()));
                continue;
            };
            // Only the lanes are chosen again. The event has passed `matches` already, and an edit to the filter does
            // not withdraw events that were queued before it.
            let tasks: Vec<_> = filter.branch_tasks(&event).collect();
            let answers = Answers::to(tenant, &tasks).await.unwrap_or_default();
            // If the routes cannot be run at all, the deliveries stay where they are until a later call.
            if !tasks.iter().all(|task| answers.has(task.program, &event)) {
                return Ok(());
            }
            moves.push((orphan, filter.branch(&event, &answers).lanes.into_iter().map(str::to_owned).collect()));
        }
        let mut connection = database.connect().await?;
        let mut locked = connection.lock_routing().await?;
        // The router hears of an edit before this worker does, so it may have queued deliveries for a channel that is
        // newer than `spec`. Those are not orphaned, so nothing is moved if the stored routes differ from `spec`'s.
        let route = locked.routes(Some(&[subscription])).await?.pop();
        let latest = route.and_then(|route| route.timeline.0.into_iter().rev().find_map(|period| period.selection));
        if latest.is_none_or(|latest| latest.fork != Selection::of(&spec, Vec::new()).fork) {
            return locked.commit().await;
        }
        let mut has_changed = false;
        for (orphan, lanes) in &moves {
            has_changed |= locked.reroute(subscription, orphan, lanes).await?;
        }
        if has_changed {
            locked.mark_edited(&[subscription]).await?;
        }
        locked.commit().await?;
    }
}
