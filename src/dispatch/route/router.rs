//! Runs the router: the loop that takes events from the inbox, adds them to the journal and queues their deliveries.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use uuid::Uuid;

use super::{
    batch_size::{BatchSize, Outcome},
    catalog::Catalog,
    gaps::Gaps,
    intake::{self, Intake, PRELOAD},
    matched::Matched,
    refusals::{Refusals, Step},
    rounds::Rounds,
    waiting::Waiting,
    wakeups::Wakeups,
};
use crate::{
    dispatch::{Dispatcher, feed::Routed, leases::NewlyQueued, storage::Storage},
    event::Event,
    ingest::cloudevents::random_uuid,
    runtime::retrier::Retrier,
    store::{
        self, Connection, RoutingLock,
        discovery::{Preload, Wait, longest_wait},
    },
};

/// How many inbox rows one search reads. It can be large because only numbers and namespaces are read, so even a
/// million events committed at once delay the discovery of the next event only briefly.
const DISCOVERY_PAGE: usize = 20_000;
/// A lane is given its new deliveries, and need not list them, if they are no more than this.
const MAX_HANDED_OVER: usize = 64;
/// How often an idle router refreshes its catalog. Otherwise edits would pile up, and all would have to be compiled
/// while the routing lock is held.
const REFRESH_WHEN_IDLE: Duration = Duration::from_secs(2);

struct Router<'a> {
    dispatcher: &'a Dispatcher,
    storage: &'a Storage,
    /// Identifies this router's rows in the change feed. Each restart takes a new id, because the previous run may have
    /// ended in a commit that was never acknowledged, and the feed must wake the lanes for that one.
    origin: Uuid,
    catalog: Catalog,
    gaps: Gaps,
    waiting: Waiting,
    /// All the waiting events, if the search that found them has read them too. Otherwise it is empty.
    preloaded: Vec<Event>,
    last_work: Instant,
    wakeups: Wakeups,
    batch_size: BatchSize,
    /// Whether filters read most of the last batch's data. The next batch's is then read at once, and not in a second query.
    expects_data_filters: bool,
    /// The latest change that this router has made itself or has notified the feed of.
    last_change: i64,
}

/// What the database has made of a batch.
struct Written {
    /// The seq of the last change.
    change: i64,
    /// The new deliveries of each subscription whose lane need not list them.
    handed_over: BTreeMap<i64, NewlyQueued>,
}

pub async fn run(dispatcher: Arc<Dispatcher>, storage: Arc<Storage>) {
    let (mut retrier, mut refusals) = (Retrier::new("route events"), Refusals::default());
    loop {
        // After any error the router starts from scratch, since its in-memory state may no longer match the database.
        if let Err(error) = route(&dispatcher, &storage, &mut retrier, &mut refusals).await {
            retrier.wait_after(error).await;
        }
    }
}

/// Routes events until an error occurs. Returns `Ok` when skipped events are due for a retry, which requires searching
/// the whole inbox again.
async fn route(
    dispatcher: &Dispatcher,
    storage: &Storage,
    retrier: &mut Retrier,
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
        waiting,
        preloaded: Vec::new(),
        last_work: Instant::now(),
        wakeups: Wakeups::default(),
        batch_size: BatchSize::new(Instant::now()),
        expects_data_filters: false,
        last_change: 0,
    };
    let (mut rounds, [mut last_refresh, mut next_search]) = (Rounds::new(Instant::now()), [Instant::now(); 2]);
    loop {
        if router.waiting.is_empty() {
            let pause = rounds.pause(Instant::now());
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            router.gaps.compact();
            // A gap that is left out of the search is looked at again only when the wait ends.
            let quiet = if router.gaps.has_awaited() { Duration::ZERO } else { router.last_work.elapsed() };
            router.discover(longest_wait(quiet)).await?;
            next_search = Instant::now();
            if !router.waiting.is_empty() {
                rounds.count(next_search);
            }
        } else if Instant::now() > next_search {
            // A search is slow when there are many gaps. While events are waiting, routing therefore gets at least as much
            // time as the last search took.
            let started = Instant::now();
            router.discover(Duration::ZERO).await?;
            next_search = Instant::now() + started.elapsed();
        }
        if !router.waiting.is_empty() {
            router.route_next(refusals).await?;
            (router.last_work, last_refresh) = (Instant::now(), Instant::now());
            retrier.reset();
        } else if router.last_change > router.catalog.seen && last_refresh.elapsed() > REFRESH_WHEN_IDLE {
            router.catalog.refresh(&mut storage.control.connect().await?).await?;
            last_refresh = Instant::now();
        }
        if refusals.take_retry(Instant::now()) {
            return Ok(());
        }
    }
}

impl Drop for Router<'_> {
    fn drop(&mut self) {
        self.wakeups.take_due(true, Instant::now()).for_each(|id| _ = self.dispatcher.leases.wake(id));
    }
}

impl Router<'_> {
    /// Adds the new events to `waiting`. If there are none, it waits up to `longest` for one, or for a change.
    async fn discover(&mut self, mut longest: Duration) -> store::Result<()> {
        let mut connection = self.storage.control.connect().await?;
        while !self.waiting.is_full() && !self.gaps.has_too_many() {
            let (lows, highs) = self.gaps.bounds();
            let (seen_change, quiet, longest) =
                (self.last_change, self.last_work.elapsed(), std::mem::take(&mut longest));
            let wait = Wait { seen_change, seen_seq: None, quiet, longest };
            let preload = Preload { events: if self.waiting.is_empty() { PRELOAD.events } else { 0 }, ..PRELOAD };
            let (found, preloaded) = match connection.discover((&lows, &highs), wait, DISCOVERY_PAGE, preload).await {
                // An event that cannot be read must be found all the same, so that `route_next` can deal with it.
                Err(error) if error.is_about_a_row() => {
                    connection.discover((&lows, &highs), wait, DISCOVERY_PAGE, Preload { events: 0, ..PRELOAD }).await?
                }
                other => other?,
            };
            if self.gaps.wake(&found) {
                continue;
            }
            if found.last_change > std::mem::replace(&mut self.last_change, found.last_change) {
                self.dispatcher.news.notify_one();
            }
            let is_cut_short = found.events.len() == DISCOVERY_PAGE;
            self.gaps.absorb(&found, is_cut_short);
            self.preloaded = preloaded;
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

    /// Routes the next batch. If the database refuses it, the batch size is halved on each call until the event at
    /// fault is alone and can be repaired, retried or skipped.
    async fn route_next(&mut self, refusals: &mut Refusals) -> store::Result<()> {
        self.batch_size.note_waiting(self.waiting.namespaces(), Instant::now());
        let next = self.waiting.peek(self.batch_size.events());
        let error = match self.route_batch(&next).await {
            Err(error) if error.is_about_a_row() => error,
            other => return other,
        };
        let [(namespace, number)] = &next[..] else {
            self.batch_size.note_refused(next.len());
            return Ok(());
        };
        let repair = async { self.storage.control.connect().await?.repair_text(*number).await };
        if error.is_about_encoding() && repair.await.is_ok_and(|is_repaired| is_repaired) {
            tracing::warn!(namespace, number, "an event had bytes that are no text; they are sent as octal escapes");
            return Ok(());
        }
        match refusals.note(*number, Instant::now()) {
            Step::TryAgainIn(wait) => tokio::time::sleep(wait).await,
            Step::Skip { is_first } => {
                if is_first {
                    tracing::error!(namespace, number, %error, "an event cannot be routed; it waits, and the others go on");
                }
                self.waiting.remove(&next, &[1]);
            }
        }
        Ok(())
    }

    /// Matches the events before taking the routing lock, to keep the lock short.
    async fn route_batch(&mut self, next: &[(String, i64)]) -> store::Result<()> {
        let connection = &mut self.storage.control.connect().await?;
        if self.last_change > self.catalog.seen {
            self.catalog.refresh(connection).await?;
        }
        let numbers: Vec<i64> = next.iter().map(|(_, number)| *number).collect();
        let events = match std::mem::take(&mut self.preloaded) {
            preloaded if !preloaded.is_empty() => preloaded,
            _ => intake::read_events(connection, &numbers, self.expects_data_filters).await?,
        };
        let intake = Intake::take(connection, &mut self.catalog, &self.waiting, &numbers, events).await?;
        self.expects_data_filters = intake.mostly_reads_data();
        let (has_programs, answers) = (intake.has_programs(), intake.ask().await);
        let (mut matched, mut efforts) = intake.finish(&answers);

        let written = match self.write_at_once(connection, &matched).await? {
            Some(written) => written,
            None => {
                let mut locked = connection.lock_routing().await?;
                // The sandbox is not asked again under the lock, so a changed route that needs it falls behind.
                if self.catalog.refresh(&mut locked).await? {
                    self.dispatcher.news.notify_one();
                    let numbers = &numbers[..efforts.len()];
                    let events = intake::read_events(&mut locked, numbers, false).await?;
                    let intake = Intake::take(&mut locked, &mut self.catalog, &self.waiting, numbers, events).await?;
                    (matched, efforts) = intake.finish(&answers);
                }
                self.write_in_steps(locked, &mut matched).await?
            }
        };
        let (taken, recipients) = (efforts.len(), matched.recipients().count());
        self.waiting.remove(&next[..taken], &efforts);
        self.batch_size.note_routed(Outcome { offered: next.len(), taken, recipients, has_programs });
        self.tell_readers(matched, written);
        Ok(())
    }

    /// Writes a batch in one statement. Returns None if it needs more than its deliveries, or if a route may have changed.
    async fn write_at_once(
        &mut self,
        connection: &mut Connection,
        matched: &Matched,
    ) -> store::Result<Option<Written>> {
        let Some(deliveries) = matched.plain_deliveries().filter(|_| self.catalog.newly_seen.is_empty()) else {
            return Ok(None);
        };
        let since = Instant::now();
        let Some(queued) = connection.route(self.origin, self.catalog.seen, &matched.events, &deliveries).await? else {
            return Ok(None);
        };
        self.catalog.seen = queued.last_change;
        let listed = queued.first_id.into_iter().flat_map(|id| deliveries.as_listed(id, queued.at, MAX_HANDED_OVER));
        let handed_over = listed.map(|(id, deliveries)| (id, NewlyQueued { since, deliveries })).collect();
        Ok(Some(Written { change: queued.last_change, handed_over }))
    }

    async fn write_in_steps(&mut self, mut locked: RoutingLock<'_>, matched: &mut Matched) -> store::Result<Written> {
        let head = locked.add_to_journal(&matched.events).await?;
        locked.note_types(std::mem::take(&mut self.catalog.newly_seen)).await?;
        let behind: Vec<i64> = matched.unfinished.keys().copied().collect();
        if !behind.is_empty() {
            locked.set_behind(&behind, Some(head)).await?;
            locked.mark_edited(&behind).await?;
        }
        matched.write(&mut locked, Some(self.origin)).await?;
        let change = locked.last_change().await?;
        locked.commit().await?;
        if !behind.is_empty() {
            self.dispatcher.news.notify_one();
        }
        Ok(Written { change, handed_over: BTreeMap::new() })
    }

    /// Tells this replica's portals, feed and lanes of a batch that has been written.
    fn tell_readers(&mut self, matched: Matched, Written { change, mut handed_over }: Written) {
        let Dispatcher { journal_news, news, leases, routed, .. } = self.dispatcher;
        for (subscription, count, event) in matched.recipients() {
            let expects_more = self.waiting.count_of(&event.namespace) > 0;
            if self.wakeups.add(subscription, count, expects_more) > count || expects_more {
                handed_over.remove(&subscription);
            }
        }
        journal_news.tell(matched.events.chunk_by(|a, b| a.namespace == b.namespace).map(|run| &*run[0].namespace));
        // More changes than this batch can have made mean that someone else has made one.
        if change > self.last_change + i64::from(!matched.hits.is_empty()) {
            news.notify_one();
        }
        self.storage.event_cache.offer(matched.events);
        for id in self.wakeups.take_due(self.waiting.is_empty(), Instant::now()) {
            leases.wake_with(id, handed_over.remove(&id));
        }
        routed.send_replace(Routed { origin: Some(self.origin), change });
        self.last_change = change;
    }
}
