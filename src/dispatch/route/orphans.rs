//! Routes undelivered messages again when their channel has left the spec, so that fixing a typo heals them.

use std::sync::Arc;

use crate::{
    filter::selection::{Candidate, Filter, Selection},
    resources::Spec,
    runtime::offload::{self, Offload},
    store::{self, Database},
};

/// Each is a few statements, made while the turn is held.
const PAGE: usize = 20;

/// No lane outside the spec may be running. Failed deliveries are looked at only if `with_failed`.
pub async fn reroute(database: &Database, subscription: i64, spec: Arc<Spec>, with_failed: bool) -> store::Result<()> {
    let (lanes, offload) = (spec.lanes(), Offload::default());
    if with_failed {
        database.connect().await?.keep_lanes(subscription, &lanes).await?;
    }
    let mut after = 0;
    loop {
        let strays = database.connect().await?.strays(subscription, &lanes, with_failed, after, PAGE).await?;
        let Some(last) = strays.last() else { return Ok(()) };
        after = last.id;
        let selection = Selection::of(&spec, Vec::new());
        let Ok(filter) = offload::blocking(move || Filter::compile(&selection).map(Arc::new)).await else {
            return Ok(());
        };

        let mut moves = Vec::new();
        for stray in strays {
            let (event, filter) = (database.connect().await?.events(&[stray.event]).await?.pop(), filter.clone());
            // It has passed `matches` already, and an edit takes no event away.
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
            moves.push((stray, offload.run(route).await.unwrap_or_default()));
        }
        let mut connection = database.connect().await?;
        let mut turn = connection.take_turn().await?;
        // The router hears of an edit before this worker does, and a channel that is newer than `spec` is no stray.
        let route = turn.routes(Some(&[subscription])).await?.pop();
        let latest = route.and_then(|route| route.timeline.0.into_iter().rev().find_map(|period| period.selection));
        if latest.is_none_or(|latest| latest.fork != Selection::of(&spec, Vec::new()).fork) {
            return turn.commit().await;
        }
        let mut has_changed = false;
        for (stray, lanes) in &moves {
            has_changed |= turn.reroute(subscription, stray, lanes).await?;
        }
        if has_changed {
            turn.mark_edited(&[subscription]).await?;
        }
        turn.commit().await?;
    }
}
