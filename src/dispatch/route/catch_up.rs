//! Routes events from the journal for one subscription that is behind, until it can rejoin the router.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::matching::{Batch, BatchMode, Route};
use crate::{
    runtime::{
        offload::{self, Offload},
        retrier::Retrier,
    },
    store::{self, Connection, Database, RoutingLock},
};

const PAGE: usize = 500;
const POLL: Duration = Duration::from_millis(100);
/// How long a subscription must wait to rejoin the router after its filter was last found to be costly.
const REJOIN_DELAY: Duration = Duration::from_secs(30);
/// How often a route that this release does not understand is read again.
const REREAD: Duration = Duration::from_secs(5);

/// Returns when the subscription has rejoined the router or no longer exists.
pub async fn run(database: Database, subscription: i64) {
    let mut reader = Reader { database: &database, offload: Offload::default(), costly_at: None };
    let mut retrier = Retrier::new("route past events");
    loop {
        match reader.follow(subscription).await {
            Ok(true) => return,
            Ok(false) => retrier.reset(),
            Err(error) => retrier.wait_after(error).await,
        }
    }
}

/// Returns a message for the status if this release cannot read the subscription's route.
pub async fn why_unreadable(connection: &mut Connection, subscription: i64) -> store::Result<Option<String>> {
    let Some(row) = connection.routes(Some(&[subscription])).await?.pop() else { return Ok(None) };
    let why = offload::blocking(|| Route::compile(row).unreadable).await;
    Ok(why.map(|why| format!("{why}; its events wait for a dispatcher that can read it, so upgrade the dispatchers")))
}

struct Reader<'a> {
    database: &'a Database,
    offload: Offload,
    costly_at: Option<Instant>,
}

struct Page {
    batch: Batch,
    through: i64,
    is_last: bool,
}

impl Reader<'_> {
    /// Reads the current route and routes the journal by it. Returns true when there is nothing left to catch up on,
    /// and false if the route has changed or is unreadable, so that the caller must read it again.
    async fn follow(&mut self, subscription: i64) -> store::Result<bool> {
        let row = self.database.connect().await?.routes(Some(&[subscription])).await?.pop();
        let Some((mut place, row)) = row.and_then(|row| Some((row.behind?, row))) else { return Ok(true) };
        let route = Arc::new(offload::blocking(|| Route::compile(row)).await);
        if route.unreadable.is_some() {
            tokio::time::sleep(REREAD).await;
            return Ok(false);
        }
        loop {
            let page = read_page(&mut self.database.connect().await?, &route, place, BatchMode::Alone).await?;
            let is_last = page.is_last;
            if page.through == place && !may_rejoin(is_last, self.costly_at, Instant::now()) {
                tokio::time::sleep(POLL).await;
                continue;
            }
            let mut matched = self.offload.run(|| page.batch.evaluate(Timestamp::now())).await;
            if !matched.costly.is_empty() {
                self.costly_at = Some(Instant::now());
            }

            let mut connection = self.database.connect().await?;
            let mut locked = connection.lock_routing().await?;
            let now = locked.routes(Some(&[subscription])).await?.pop();
            if !now.is_some_and(|now| {
                now.behind == Some(place) && now.timeline == route.timeline && now.order_by == route.order_by
            }) {
                return locked.commit().await.map(|()| false);
            }
            let stopped_at = matched.stopped_at;
            matched.write(&mut locked, None).await?;
            place = stopped_at.unwrap_or(page.through);
            let has_rejoined = stopped_at.is_none()
                && may_rejoin(is_last, self.costly_at, Instant::now())
                && rejoin(&mut locked, &route, place).await?;
            locked.set_behind(&[subscription], Some(place).filter(|_| !has_rejoined)).await?;
            locked.commit().await?;
            if has_rejoined {
                return Ok(true);
            }
        }
    }
}

/// Routes the events that reached the journal since the last page, provided that they fit in one shared batch and are
/// cheap to match. Returns whether it did. The routing lock keeps further events out of the journal meanwhile, so none
/// is missed between this batch and the router's next.
async fn rejoin(locked: &mut RoutingLock<'_>, route: &Arc<Route>, place: i64) -> store::Result<bool> {
    let page = read_page(locked, route, place, BatchMode::Shared).await?;
    if !page.is_last {
        return Ok(false);
    }
    let mut matched = offload::blocking(|| page.batch.evaluate(Timestamp::now())).await;
    if !matched.costly.is_empty() {
        return Ok(false);
    }
    matched.write(locked, None).await?;
    locked.mark_edited(&[route.id]).await?;
    Ok(true)
}

async fn read_page(
    connection: &mut Connection,
    route: &Arc<Route>,
    after: i64,
    mode: BatchMode,
) -> store::Result<Page> {
    let entries = connection.journal_after(after, &route.namespaces(), PAGE).await?;
    let mut page = Page { batch: Batch::new(mode), through: after, is_last: entries.len() < PAGE };
    if entries.is_empty() {
        return Ok(page);
    }
    let numbers: Vec<i64> = entries.iter().map(|entry| entry.event).collect();
    let mut events: HashMap<_, _> =
        connection.events_without_data(&numbers).await?.into_iter().map(|event| (event.number, event)).collect();
    for entry in entries {
        if page.batch.is_full() {
            page.is_last = false;
            break;
        }
        if let Some(event) = events.remove(&entry.event).filter(|event| route.considers(event)) {
            page.batch.push(event, entry.seq, std::slice::from_ref(route));
        }
        page.through = entry.seq;
    }
    page.batch.load_data(connection).await?;
    Ok(page)
}

/// A subscription rejoins the router once it has read the whole journal, unless its filter was costly only lately.
fn may_rejoin(is_at_end: bool, costly_at: Option<Instant>, now: Instant) -> bool {
    is_at_end && costly_at.is_none_or(|at| now - at > REJOIN_DELAY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_costly_filter_rejoins_only_at_the_end_of_the_journal_and_after_a_delay() {
        let costly_at = Instant::now();
        let after = costly_at + REJOIN_DELAY + POLL;
        assert!(may_rejoin(true, None, costly_at) && may_rejoin(true, Some(costly_at), after));
        assert!(!may_rejoin(true, Some(costly_at), costly_at + REJOIN_DELAY));
        assert!(!may_rejoin(false, None, after));
    }
}
