//! Caches the events that were just read, so that an event which fans out to many subscriptions is read only once.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::{FutureExt, channel::oneshot, future::Shared};

use super::memory::OVERHEAD;
use crate::{
    event::Event,
    runtime::lock,
    store::{self, Database, queue::PendingDelivery},
};

/// The largest event that is cached. Sharing large ones could make a lane wait for another lane's read of megabytes.
pub const LARGEST: i32 = 16 << 10;
const CAPACITY_BYTES: usize = 4 << 20;
/// A short time is enough, because the lanes of a fan-out read at about the same moment. It must also be short so that
/// an event which was erased from the database does not stay in memory.
const TIME_TO_LIVE: Duration = Duration::from_secs(1);

/// Events by their number.
pub type Events = HashMap<i64, Arc<Event>>;
/// The result of a read that may still be under way. If the read fails, the channel is cancelled, and each waiting lane
/// reads the events itself.
type SharedResult = Shared<oneshot::Receiver<Arc<Events>>>;

/// The events that one read added to the cache. They are evicted together.
struct Read {
    at: Instant,
    numbers: Vec<i64>,
    bytes: usize,
}

#[derive(Default)]
struct Entries {
    /// For each event number, the result of the read that includes the event.
    results: HashMap<i64, SharedResult>,
    /// The reads, oldest first.
    reads: VecDeque<Read>,
    bytes: usize,
}

impl Entries {
    fn evict(&mut self, now: Instant) {
        while let Some(read) =
            self.reads.pop_front_if(|read| self.bytes > CAPACITY_BYTES || now - read.at > TIME_TO_LIVE)
        {
            self.bytes -= read.bytes;
            read.numbers.iter().for_each(|number| _ = self.results.remove(number));
        }
    }

    /// Registers a read of these events, given as number and size, so that other lanes wait for it instead of repeating
    /// it. The caller sends the events through the returned channel.
    fn register_read(
        &mut self,
        events: impl Iterator<Item = (i64, i32)>,
        now: Instant,
    ) -> oneshot::Sender<Arc<Events>> {
        let (sender, result) = oneshot::channel();
        let (result, mut read) = (result.shared(), Read { at: now, numbers: Vec::new(), bytes: 0 });
        for (number, size) in events {
            self.results.insert(number, result.clone());
            read.numbers.push(number);
            read.bytes += (size.unsigned_abs() + OVERHEAD) as usize;
        }
        self.bytes += read.bytes;
        self.reads.extend(Some(read).filter(|read| read.bytes > 0));
        self.evict(now);
        sender
    }
}

#[derive(Default)]
pub struct EventCache(Mutex<Entries>);

impl EventCache {
    /// Caches events that the caller has already read. It skips those that are too large or were read without their
    /// data.
    pub fn offer(&self, mut events: Vec<Event>) {
        events.retain(|event| event.is_whole() && event.size <= LARGEST);
        let sender = lock(&self.0).register_read(events.iter().map(|event| (event.number, event.size)), Instant::now());
        sender.send(Arc::new(by_number(events))).ok();
    }

    /// Returns the deliveries' events, from the cache where possible. Events that are no longer retained are left out.
    pub async fn load(&self, database: &Database, deliveries: &[PendingDelivery]) -> store::Result<Events> {
        // Get the connection before registering the read. Namespaces take turns at the connection pool, so otherwise a
        // lane of another namespace could wait for this read while this lane still waits for a connection.
        let is_all_cached = {
            let mut entries = lock(&self.0);
            entries.evict(Instant::now());
            deliveries.iter().all(|pending| entries.results.contains_key(&pending.event))
        };
        let connection = if is_all_cached { None } else { Some(database.connect().await?) };
        let (mut shared, mut uncached) = (Vec::new(), Vec::new());
        let sender = {
            let (mut entries, now) = (lock(&self.0), Instant::now());
            for pending in deliveries {
                match entries.results.get(&pending.event) {
                    Some(result) => shared.push((pending.event, result.clone())),
                    None => uncached.push((pending.event, pending.size)),
                }
            }
            uncached
                .iter()
                .all(|(_, size)| *size <= LARGEST)
                .then(|| entries.register_read(uncached.iter().copied(), now))
        };
        let numbers: Vec<i64> = uncached.into_iter().map(|(number, _)| number).collect();
        let mut events = match connection.filter(|_| !numbers.is_empty()) {
            Some(mut connection) => by_number(connection.events(&numbers).await?),
            None => read(database, numbers).await?,
        };
        if let Some(sender) = sender {
            sender.send(Arc::new(events.clone())).ok();
        }
        // An event is missing from a shared result if that read failed or did not find it. Such events are read again.
        let mut missing = Vec::new();
        for (number, result) in shared {
            match result.await.ok().and_then(|read| read.get(&number).cloned()) {
                Some(event) => _ = events.insert(number, event),
                None => missing.push(number),
            }
        }
        events.extend(read(database, missing).await?);
        Ok(events)
    }
}

fn by_number(events: Vec<Event>) -> Events {
    events.into_iter().map(|event| (event.number, Arc::new(event))).collect()
}

/// Reads events straight from the database, without using or filling the cache.
pub async fn read(database: &Database, numbers: Vec<i64>) -> store::Result<Events> {
    if numbers.is_empty() {
        return Ok(Events::new());
    }
    Ok(by_number(database.connect().await?.events(&numbers).await?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_reads_go_when_it_is_full_or_they_are_old() {
        let (mut entries, now) = (Entries::default(), Instant::now());
        for number in 0..1000 {
            entries.register_read([(number, LARGEST)].into_iter(), now);
        }
        assert_eq!(entries.results.len(), CAPACITY_BYTES / (LARGEST as usize + OVERHEAD as usize));
        assert!(entries.results.contains_key(&999) && !entries.results.contains_key(&0));
        entries.evict(now + 2 * TIME_TO_LIVE);
        assert_eq!((entries.results.len(), entries.bytes), (0, 0));
    }
}
