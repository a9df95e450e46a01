//! Runs the router: the loop that takes events from the inbox, adds them to the journal and queues their deliveries.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use uuid::Uuid;

use super::{
    catalog::Catalog,
    gaps::Gaps,
    intake::Intake,
    refusals::{Refusals, Step},
    waiting::Waiting,
    wakeups::Wakeups,
};
use crate::{
    dispatch::{Dispatcher, feed::Routed, storage::Storage},
    ingest::cloudevents::random_uuid,
    runtime::retrier::{Retrier, poll_interval},
    store,
};

/// How many inbox rows one search reads. It can be large because only numbers and namespaces are read, so even a
/// million events committed at once delay the discovery of the next event only briefly.
const DISCOVERY_PAGE: usize = 20_000;
/// The most events in one batch. An event of another namespace may have to wait for a whole batch, so this bounds its
/// delay.
const MAX_BATCH: usize = 500;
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
    /// The server's snapshot at the last search, if that search found nothing. While the snapshot stays the same no
    /// transaction has ended, so the search is skipped.
    searched: Option<String>,
    waiting: Waiting,
    wakeups: Wakeups,
    batch_size: usize,
    /// Whether filters read most of the last batch's data. The next batch's is then read at once, and not in a second query.
    expects_data_filters: bool,
    /// The latest change that this router has made itself or has notified the feed of.
    last_change: i64,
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
        searched: None,
        waiting,
        wakeups: Wakeups::default(),
        batch_size: MAX_BATCH,
        expects_data_filters: false,
        last_change: 0,
    };
    let [mut last_work, mut last_refresh, mut next_search] = [Instant::now(); 3];
    loop {
        // A search is slow when there are many gaps. While events are waiting, routing therefore gets at least as much
        // time as the last search took.
        if router.waiting.is_empty() || Instant::now() > next_search {
            let started = Instant::now();
            router.discover().await?;
            next_search = Instant::now() + started.elapsed();
        }
        if !router.waiting.is_empty() {
            router.route_next(refusals).await?;
            (last_work, last_refresh) = (Instant::now(), Instant::now());
            retrier.reset();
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
        self.wakeups.take_due(true, Instant::now()).for_each(|id| _ = self.dispatcher.leases.wake(id));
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
        while !self.waiting.is_full() && !self.gaps.has_too_many() {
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

    /// Routes the next batch. If the database refuses it, the batch size is halved on each call until the event at
    /// fault is alone and can be repaired, retried or skipped.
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
            Step::Skip { is_first } => {
                if is_first {
                    tracing::error!(namespace, number, %error, "an event cannot be routed; it waits, and the others go on");
                }
                self.waiting.remove(&next, &[1]);
            }
        }
        Ok(())
    }

    /// Matches the events before taking the routing lock, to keep the lock short. They are matched again under the lock
    /// only if a route has changed in the meantime. The sandbox is not asked again then, so a changed route that needs
    /// it falls behind.
    async fn route_batch(&mut self, next: &[(String, i64)]) -> store::Result<()> {
        let Self { dispatcher, storage, origin, catalog, waiting, .. } = self;
        let connection = &mut storage.control.connect().await?;
        if self.last_change > catalog.seen {
            catalog.refresh(connection).await?;
        }
        let numbers: Vec<i64> = next.iter().map(|(_, number)| *number).collect();
        let mut intake = Intake::read(connection, catalog, waiting, &numbers, self.expects_data_filters).await?;
        self.expects_data_filters = intake.mostly_reads_data();
        let (answers, mut efforts) = (intake.ask().await, std::mem::take(&mut intake.efforts));
        let mut matched = intake.finish(&answers);
        let change = if let Some(deliveries) = matched.plain_deliveries().filter(|_| catalog.newly_seen.is_empty())
            && let Some(seen) = connection.route(*origin, catalog.seen, &matched.events, &deliveries).await?
        {
            catalog.seen = seen;
            seen
        } else {
            let mut locked = connection.lock_routing().await?;
            if catalog.refresh(&mut locked).await? {
                dispatcher.news.notify_one();
                let mut intake = Intake::read(&mut locked, catalog, waiting, &numbers[..efforts.len()], false).await?;
                efforts = std::mem::take(&mut intake.efforts);
                matched = intake.finish(&answers);
            }
            let head = locked.add_to_journal(&matched.events).await?;
            locked.note_types(std::mem::take(&mut catalog.newly_seen)).await?;
            let behind: Vec<i64> = matched.unfinished.keys().copied().collect();
            if !behind.is_empty() {
                locked.set_behind(&behind, Some(head)).await?;
                locked.mark_edited(&behind).await?;
            }
            matched.write(&mut locked, Some(*origin)).await?;
            let change = locked.last_change().await?;
            locked.commit().await?;
            if !behind.is_empty() {
                dispatcher.news.notify_one();
            }
            change
        };

        let taken = efforts.len();
        self.waiting.remove(&next[..taken], &efforts);
        for (subscription, count, event) in matched.recipients() {
            self.wakeups.add(subscription, count, self.waiting.count_of(&event.namespace) > 0);
        }
        dispatcher
            .journal_news
            .tell(matched.events.chunk_by(|a, b| a.namespace == b.namespace).map(|run| &*run[0].namespace));
        storage.event_cache.offer(matched.events);
        self.wakeups.take_due(self.waiting.is_empty(), Instant::now()).for_each(|id| _ = dispatcher.leases.wake(id));
        dispatcher.routed.send_replace(Routed { origin: Some(*origin), change });
        self.last_change = change;
        self.batch_size =
            if taken < numbers.len() { taken + taken / 4 + 1 } else { (self.batch_size * 2).min(MAX_BATCH) };
        Ok(())
    }
}
