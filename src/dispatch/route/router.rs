//! The loop that empties the inbox.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use uuid::Uuid;

use super::{
    catalog::Catalog,
    gaps::Gaps,
    matching::{Batch, Company, Matched},
    refusals::{Refusals, Step},
    waiting::Waiting,
    wakeups::Wakes,
};
use crate::{
    dispatch::{Dispatcher, event_cache, feed::Routed, storage::Storage},
    ingest::cloudevents::random_uuid,
    runtime::{
        offload,
        retrier::{Patience, poll_interval},
    },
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
    storage: &'a Storage,
    /// Marks its changes. Each start has its own, since the last may have ended in a commit that it never heard of.
    origin: Uuid,
    catalog: Catalog,
    gaps: Gaps,
    /// The server's snapshot in the last search, if that found nothing.
    searched: Option<String>,
    waiting: Waiting,
    wakes: Wakes,
    batch_size: usize,
    /// The last that it has made, or told the feed of.
    last_change: i64,
}

pub async fn run(dispatcher: Arc<Dispatcher>, storage: Arc<Storage>) {
    let (mut patience, mut refusals) = (Patience::with("route events"), Refusals::default());
    loop {
        // After any error, nothing that it remembers is trusted.
        if let Err(error) = route(&dispatcher, &storage, &mut patience, &mut refusals).await {
            patience.after(error).await;
        }
    }
}

/// Returns when the whole inbox is to be searched again.
async fn route(
    dispatcher: &Dispatcher,
    storage: &Storage,
    patience: &mut Patience,
    refusals: &mut Refusals,
) -> store::Result<()> {
    let catalog = Catalog::load(&mut storage.control.connect().await?).await?;
    let (gaps, waiting) = (Gaps::everything(), Waiting::default());
    let origin = random_uuid();
    let mut router = Router {
        dispatcher,
        storage,
        origin,
        catalog,
        gaps,
        searched: None,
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
            router.route_next(refusals).await?;
            (last_work, last_refresh) = (Instant::now(), Instant::now());
            patience.reset();
        } else if last_refresh.elapsed() > REFRESH_WHEN_IDLE {
            router.catalog.refresh(&mut storage.control.connect().await?).await?;
            last_refresh = Instant::now();
        }
        if refusals.take_retry(Instant::now()) {
            return Ok(());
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
        let mut connection = self.storage.control.connect().await?;
        if self.searched.is_some() && self.searched == Some(connection.snapshot().await?) {
            return Ok(());
        }
        self.searched = None;
        while !self.waiting.is_full() && !self.gaps.is_crowded() {
            let (lows, highs) = self.gaps.bounds();
            let found = connection.discover(&lows, &highs, DISCOVERY_PAGE).await?;
            if self.gaps.wake(&found) {
                continue;
            }
            if found.last_change > std::mem::replace(&mut self.last_change, found.last_change) {
                self.dispatcher.news.notify_one();
            }
            let is_cut_short = found.events.len() == DISCOVERY_PAGE;
            self.gaps.absorb(&found, is_cut_short);
            self.searched = Some(found.snapshot).filter(|_| found.events.is_empty());
            found
                .namespaces
                .into_iter()
                .zip(found.events)
                .for_each(|(namespace, event)| self.waiting.push(namespace, event));
            if !is_cut_short {
                break;
            }
        }
        Ok(())
    }

    /// Routes a batch. One that the database refuses is halved, until the event at fault can be dealt with alone.
    async fn route_next(&mut self, refusals: &mut Refusals) -> store::Result<()> {
        let next = self.waiting.peek(self.batch_size);
        let error = match self.route_batch(&next).await {
            Err(error) if error.is_about_a_row() => error,
            other => return other,
        };
        let [(namespace, number)] = &next[..] else {
            self.batch_size = next.len() / 2;
            return Ok(());
        };
        let repair = async { self.storage.control.connect().await?.repair_text(*number).await };
        if error.is_about_encoding() && repair.await.is_ok_and(|is_repaired| is_repaired) {
            tracing::warn!(namespace, number, "an event had bytes that are no text; they are sent as octal escapes");
            return Ok(());
        }
        match refusals.note(*number, Instant::now()) {
            Step::TryAgainIn(wait) => tokio::time::sleep(wait).await,
            Step::PassOver { is_news } => {
                if is_news {
                    tracing::error!(namespace, number, %error, "an event cannot be routed; it waits, and the others go on");
                }
                self.waiting.remove(&next);
            }
        }
        Ok(())
    }

    /// Matches before it takes the turn, and again in the turn only if a route has changed meanwhile.
    async fn route_batch(&mut self, next: &[(String, i64)]) -> store::Result<()> {
        let Self { dispatcher, storage, origin, catalog, .. } = self;
        let connection = &mut storage.control.connect().await?;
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
        storage.recent.offer(matched.events);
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
        true => connection.events_with_small_data(numbers, event_cache::LARGEST).await?,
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
