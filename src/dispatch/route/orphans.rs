//! Routes orphaned deliveries again. A delivery is orphaned when its Slack channel is removed from the spec before it
//! is delivered. Routing it by the new spec means that correcting a mistyped channel also gets its backlog delivered.

use std::sync::Arc;

use crate::{
    filter::selection::{Candidate, Filter, Selection},
    resources::Spec,
    runtime::offload::{self, Offload},
    store::{self, Database},
};

/// The page is small because each orphaned delivery costs a few statements while the routing lock is held.
const PAGE: usize = 20;

/// Moves the subscription's orphaned deliveries to the lanes that `spec` chooses for them. Failed deliveries are
/// included only if `with_failed`.
///
/// The caller must make sure that no lane outside the spec is still running, since it could be sending one of them.
pub async fn reroute(database: &Database, subscription: i64, spec: Arc<Spec>, with_failed: bool) -> store::Result<()> {
    let (lanes, offload) = (spec.lanes(), Offload::default());
    if with_failed {
        database.connect().await?.keep_lanes(subscription, &lanes).await?;
    }
    let mut after = 0;
    loop {
        let orphans = database.connect().await?.orphans(subscription, &lanes, with_failed, after, PAGE).await?;
        let Some(last) = orphans.last() else { return Ok(()) };
        after = last.id;
        let selection = Selection::of(&spec, Vec::new());
        let Ok(filter) = offload::blocking(move || Filter::compile(&selection).map(Arc::new)).await else {
            return Ok(());
        };

        let mut moves = Vec::new();
        for orphan in orphans {
            let (event, filter) = (database.connect().await?.events(&[orphan.event]).await?.pop(), filter.clone());
            // Only the lanes are chosen again. The event has passed `matches` already, and an edit to the filter does
            // not withdraw events that were queued before it.
            let route = move || {
                let candidate = Candidate::new(event.as_ref()?);
                Some(
                    filter
                        .branch(&candidate, &filter.full_budget(&candidate))
                        .lanes
                        .into_iter()
                        .map(str::to_owned)
                        .collect::<Vec<_>>(),
                )
            };
            moves.push((orphan, offload.run(route).await.unwrap_or_default()));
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
