//! The loop that empties the inbox.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use uuid::Uuid;

use super::{
    catalog::Catalog,
    gaps::Gaps,
    matching::{Batch, Company, Matched},
    waiting::Waiting,
    wakes::Wakes,
};
use crate::{
    dispatch::{Dispatcher, feed::Routed, recent},
    event::inbound::random_uuid,
    offload,
    patience::{Patience, poll_interval},
    store::{self, Connection},
};

/// Only numbers and namespaces are read, so a million events committed at once hide the next for a moment only.
const DISCOVERY_PAGE: usize = 20_000;
/// A batch is the time for which an event of another namespace may have to wait.
const MAX_BATCH: usize = 500;
/// So few events are about to be sent, so their data is read at once and kept for the lanes.
const TRICKLE: usize = 32;
/// So that edits do not pile up to be compiled while the turn is held.
const REFRESH_WHEN_IDLE: Duration = Duration::from_secs(2);

struct Router<'a> {
    dispatcher: &'a Dispatcher,
    /// Marks its changes. Each start has its own, since the last may have ended in a commit that it never heard of.
    origin: Uuid,
    connection: Connection,
    catalog: Catalog,
    gaps: Gaps,
    /// The last snapshot in which it has seen all there was.
    searched: String,
    waiting: Waiting,
    wakes: Wakes,
    batch_size: usize,
    /// The last that it has made, or told the feed of.
    last_change: i64,
}

pub async fn run(dispatcher: Arc<Dispatcher>) {
    let mut patience = Patience::with("route events");
    loop {
        // After any error, nothing that it remembers is trusted.
        let Err(error) = route(&dispatcher, &mut patience).await;
        patience.after(error).await;
    }
}

async fn route(dispatcher: &Dispatcher, patience: &mut Patience) -> store::Result<Infallible> {
    let mut connection = dispatcher.control.connect().await?;
    dispatcher.recent.clear();
    let catalog = Catalog::load(&mut connection).await?;
    let (gaps, waiting) = (Gaps::everything(), Waiting::default());
    let origin = random_uuid();
    let mut router = Router {
        dispatcher,
        origin,
        connection,
        catalog,
        gaps,
        searched: String::new(),
        waiting,
        wakes: Wakes::default(),
        batch_size: MAX_BATCH,
        last_change: 0,
    };
    let [mut last_work, mut last_refresh, mut next_search] = [Instant::now(); 3];
    loop {
        // With many gaps a search is slow, and must leave time for routing.
        if router.waiting.is_empty() || Instant::now() > next_search {
            let started = Instant::now();
            router.discover().await?;
            next_search = Instant::now() + started.elapsed();
        }
        if !router.waiting.is_empty() {
            router.route_batch().await?;
            (last_work, last_refresh) = (Instant::now(), Instant::now());
            patience.reset();
        } else if last_refresh.elapsed() > REFRESH_WHEN_IDLE {
            router.catalog.refresh(&mut router.connection).await?;
            last_refresh = Instant::now();
        }
        if router.waiting.is_empty() {
            tokio::time::sleep(poll_interval(last_work)).await;
        }
    }
}

impl Drop for Router<'_> {
    fn drop(&mut self) {
        self.wakes.take_due(true, Instant::now()).for_each(|id| _ = self.dispatcher.roster.wake(id));
    }
}

impl Router<'_> {
    async fn discover(&mut self) -> store::Result<()> {
        if self.waiting.is_empty() {
            self.gaps.compact();
        }
        while !self.waiting.is_full() && !self.gaps.is_crowded() {
            let (lows, highs) = self.gaps.bounds();
            let Some(found) = self.connection.discover(&lows, &highs, DISCOVERY_PAGE, &self.searched).await? else {
                break;
            };
            if self.gaps.wake(&found) {
                continue;
            }
            if found.last_change > std::mem::replace(&mut self.last_change, found.last_change) {
                self.dispatcher.news.notify_one();
            }
            let is_cut_short = found.events.len() == DISCOVERY_PAGE;
            self.gaps.absorb(&found, is_cut_short);
            found
                .namespaces
                .into_iter()
                .zip(found.events)
                .for_each(|(namespace, event)| self.waiting.push(namespace, event));
            if !is_cut_short {
                self.searched = found.snapshot;
                break;
            }
        }
        Ok(())
    }

    /// Matches before it takes the turn, and again in the turn only if a route has changed meanwhile.
    async fn route_batch(&mut self) -> store::Result<()> {
        let Self { dispatcher, origin, connection, catalog, .. } = self;
        let next = self.waiting.peek(self.batch_size);
        let numbers: Vec<i64> = next.iter().map(|(_, number)| *number).collect();
        let (mut matched, mut taken) = match_some(connection, catalog, &numbers).await?;
        let change = if let Some(deliveries) = matched.plain_deliveries().filter(|_| catalog.newly_seen.is_empty())
            && let Some(seen) = connection.route(*origin, catalog.seen, &matched.events, &deliveries).await?
        {
            catalog.seen = seen;
            seen
        } else {
            let mut turn = connection.take_turn().await?;
            if catalog.refresh(&mut turn).await? {
                dispatcher.news.notify_one();
                (matched, taken) = match_some(&mut turn, catalog, &numbers).await?;
            }
            let head = turn.add_to_journal(&matched.events).await?;
            turn.note_types(std::mem::take(&mut catalog.newly_seen)).await?;
            if !matched.costly.is_empty() {
                turn.set_behind(&matched.costly, Some(head)).await?;
                turn.mark_edited(&matched.costly).await?;
            }
            matched.write(&mut turn, Some(*origin)).await?;
            let change = turn.last_change().await?;
            turn.commit().await.map(|()| change)?
        };

        self.waiting.remove(&next[..taken]);
        for (subscription, count, event) in matched.takers() {
            self.wakes.owe(subscription, count, self.waiting.has_any_of(&event.namespace));
        }
        dispatcher.recent.offer(matched.events);
        self.wakes.take_due(self.waiting.is_empty(), Instant::now()).for_each(|id| _ = dispatcher.roster.wake(id));
        dispatcher.routed.send_replace(Routed { origin: Some(*origin), change });
        self.last_change = change;
        self.batch_size =
            if taken < numbers.len() { taken + taken / 4 + 1 } else { (self.batch_size * 2).min(MAX_BATCH) };
        Ok(())
    }
}

/// Matches as many of the events as make a batch, and returns how many that is.
async fn match_some(
    connection: &mut Connection,
    catalog: &mut Catalog,
    numbers: &[i64],
) -> store::Result<(Matched, usize)> {
    let events = match numbers.len() <= TRICKLE {
        true => connection.events_with_small_data(numbers, recent::LARGEST).await?,
        false => connection.events_without_data(numbers).await?,
    };
    let mut events: HashMap<_, _> = events.into_iter().map(|event| (event.number, event)).collect();
    let (mut batch, mut taken) = (Batch::new(Company::Shared), 0);
    while taken < numbers.len() && !batch.is_full() {
        // An event that is missing has been erased.
        if let Some(event) = events.remove(&numbers[taken]) {
            let routes = catalog.candidates(&event);
            batch.push(event, i64::MAX, &routes);
        }
        taken += 1;
    }
    let matched = match batch.load_data(connection).await? {
        true => offload::blocking(|| batch.evaluate()).await,
        false => batch.evaluate(),
    };
    Ok((matched, taken))
}
