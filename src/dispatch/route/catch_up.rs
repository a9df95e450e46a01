//! One subscription reading the journal by itself, until it can rejoin the router.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::matching::{Batch, Company, Route};
use crate::{
    runtime::{
        offload::{self, Offload},
        retrier::Patience,
    },
    store::{self, Connection, Database, Turn},
};

const PAGE: usize = 500;
const POLL: Duration = Duration::from_millis(100);
/// How long a filter that was costly stays away from the others.
const QUARANTINE: Duration = Duration::from_secs(30);
/// How often a route that this release does not understand is read again.
const REREAD: Duration = Duration::from_secs(5);

/// Returns when the router has taken the subscription back, or it is gone.
pub async fn run(database: Database, subscription: i64) {
    let mut reader = Reader { database: &database, offload: Offload::default(), costly_at: None };
    let mut patience = Patience::with("route past events");
    loop {
        match reader.follow(subscription).await {
            Ok(true) => return,
            Ok(false) => patience.reset(),
            Err(error) => patience.after(error).await,
        }
    }
}

/// For the status, if this release cannot route for the subscription.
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
    /// Routes by the route as it is now. Returns true when there is no more to do, and false if the route has changed.
    async fn follow(&mut self, subscription: i64) -> store::Result<bool> {
        let row = self.database.connect().await?.routes(Some(&[subscription])).await?.pop();
        let Some((mut place, row)) = row.and_then(|row| Some((row.behind?, row))) else { return Ok(true) };
        let route = Arc::new(offload::blocking(|| Route::compile(row)).await);
        if route.unreadable.is_some() {
            tokio::time::sleep(REREAD).await;
            return Ok(false);
        }
        loop {
            let page = read_page(&mut self.database.connect().await?, &route, place, Company::Alone).await?;
            let may_rejoin =
                |costly_at: Option<Instant>| page.is_last && costly_at.is_none_or(|at| at.elapsed() > QUARANTINE);
            if page.through == place && !may_rejoin(self.costly_at) {
                tokio::time::sleep(POLL).await;
                continue;
            }
            let mut matched = self.offload.run(|| page.batch.evaluate()).await;
            if !matched.costly.is_empty() {
                self.costly_at = Some(Instant::now());
            }

            let mut connection = self.database.connect().await?;
            let mut turn = connection.take_turn().await?;
            let now = turn.routes(Some(&[subscription])).await?.pop();
            if !now.is_some_and(|now| {
                now.behind == Some(place) && now.timeline == route.timeline && now.order_by == route.order_by
            }) {
                return turn.commit().await.map(|()| false);
            }
            let stopped_at = matched.stopped_at;
            matched.write(&mut turn, None).await?;
            place = stopped_at.unwrap_or(page.through);
            let has_rejoined =
                stopped_at.is_none() && may_rejoin(self.costly_at) && rejoin(&mut turn, &route, place).await?;
            turn.set_behind(&[subscription], Some(place).filter(|_| !has_rejoined)).await?;
            turn.commit().await?;
            if has_rejoined {
                return Ok(true);
            }
        }
    }
}

/// Routes what has come in meanwhile, if that is little. The turn keeps more from coming.
async fn rejoin(turn: &mut Turn<'_>, route: &Arc<Route>, place: i64) -> store::Result<bool> {
    let page = read_page(turn, route, place, Company::Shared).await?;
    if !page.is_last {
        return Ok(false);
    }
    let mut matched = offload::blocking(|| page.batch.evaluate()).await;
    if !matched.costly.is_empty() {
        return Ok(false);
    }
    matched.write(turn, None).await?;
    turn.mark_edited(&[route.id]).await?;
    Ok(true)
}

async fn read_page(
    connection: &mut Connection,
    route: &Arc<Route>,
    after: i64,
    company: Company,
) -> store::Result<Page> {
    let entries = connection.journal_after(after, &route.namespaces(), PAGE).await?;
    let mut page = Page { batch: Batch::new(company), through: after, is_last: entries.len() < PAGE };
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
