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
const CAPACITY: usize = 4 << 20;
/// A short time is enough, because the lanes of a fan-out read at about the same moment. It must also be short so that
/// an event which was erased from the database does not stay in memory.
const KEPT_FOR: Duration = Duration::from_secs(1);

pub type Events = HashMap<i64, Arc<Event>>;
/// The result of a read that may still be under way. If the read fails, the channel is cancelled, and each waiting lane
/// reads the events itself.
type Answer = Shared<oneshot::Receiver<Arc<Events>>>;

struct Read {
    at: Instant,
    numbers: Vec<i64>,
    bytes: usize,
}

#[derive(Default)]
struct Entries {
    answers: HashMap<i64, Answer>,
    reads: VecDeque<Read>,
    bytes: usize,
}

impl Entries {
    fn evict(&mut self, now: Instant) {
        while let Some(read) = self.reads.pop_front_if(|read| self.bytes > CAPACITY || now - read.at > KEPT_FOR) {
            self.bytes -= read.bytes;
            read.numbers.iter().for_each(|number| _ = self.answers.remove(number));
        }
    }

    /// Registers a read of these events, given as number and size, so that other lanes wait for it instead of repeating
    /// it. The caller sends the events through the returned channel.
    fn promise(&mut self, events: impl Iterator<Item = (i64, i32)>, now: Instant) -> oneshot::Sender<Arc<Events>> {
        let (sender, answer) = oneshot::channel();
        let (answer, mut read) = (answer.shared(), Read { at: now, numbers: Vec::new(), bytes: 0 });
        for (number, size) in events {
            self.answers.insert(number, answer.clone());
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
    /// Caches those of the events that are small enough and were read with their data.
    pub fn offer(&self, mut events: Vec<Event>) {
        events.retain(|event| event.is_whole() && event.size <= LARGEST);
        let sender = lock(&self.0).promise(events.iter().map(|event| (event.number, event.size)), Instant::now());
        sender.send(Arc::new(by_number(events))).ok();
    }

    /// Returns the deliveries' events, from the cache where possible. Events that are no longer retained are left out.
    pub async fn load(&self, database: &Database, deliveries: &[PendingDelivery]) -> store::Result<Events> {
        // The connection comes first. Otherwise a lane of another namespace could wait for a read that this lane has
        // promised, while this lane waits for its own namespace's turn at the database.
        let is_all_known = {
            let mut entries = lock(&self.0);
            entries.evict(Instant::now());
            deliveries.iter().all(|pending| entries.answers.contains_key(&pending.event))
        };
        let connection = if is_all_known { None } else { Some(database.connect().await?) };
        let (mut shared, mut own) = (Vec::new(), Vec::new());
        let sender = {
            let (mut entries, now) = (lock(&self.0), Instant::now());
            for pending in deliveries {
                match entries.answers.get(&pending.event) {
                    Some(answer) => shared.push((pending.event, answer.clone())),
                    None => own.push((pending.event, pending.size)),
                }
            }
            own.iter().all(|(_, size)| *size <= LARGEST).then(|| entries.promise(own.iter().copied(), now))
        };
        let numbers: Vec<i64> = own.into_iter().map(|(number, _)| number).collect();
        let mut events = match connection.filter(|_| !numbers.is_empty()) {
            Some(mut connection) => by_number(connection.events(&numbers).await?),
            None => read(database, numbers).await?,
        };
        if let Some(sender) = sender {
            sender.send(Arc::new(events.clone())).ok();
        }
        let mut missing = Vec::new();
        for (number, answer) in shared {
            match answer.await.ok().and_then(|read| read.get(&number).cloned()) {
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
            entries.promise([(number, LARGEST)].into_iter(), now);
        }
        assert_eq!(entries.answers.len(), CAPACITY / (LARGEST as usize + OVERHEAD as usize));
        assert!(entries.answers.contains_key(&999) && !entries.answers.contains_key(&0));
        entries.evict(now + 2 * KEPT_FOR);
        assert_eq!((entries.answers.len(), entries.bytes), (0, 0));
    }
}
