//! Events that were just read, so that one which goes to ten subscriptions is read once.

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
    store::{self, Database, queue::Ticket},
};

/// Only small events are shared, so that no lane waits for another's megabytes.
pub const LARGEST: i32 = 16 << 10;
const CAPACITY: usize = 4 << 20;
/// The lanes of a fan-out read at about the same time, and an event that has been erased must not linger.
const KEPT_FOR: Duration = Duration::from_secs(1);

pub type Events = HashMap<i64, Arc<Event>>;
/// The answer to a read, which may still be under way. It is cancelled if the read fails.
type Answer = Shared<oneshot::Receiver<Arc<Events>>>;

struct Read {
    at: Instant,
    numbers: Vec<i64>,
    bytes: usize,
}

#[derive(Default)]
struct Shelf {
    answers: HashMap<i64, Answer>,
    reads: VecDeque<Read>,
    bytes: usize,
}

impl Shelf {
    fn evict(&mut self, now: Instant) {
        while let Some(read) = self.reads.pop_front_if(|read| self.bytes > CAPACITY || now - read.at > KEPT_FOR) {
            self.bytes -= read.bytes;
            read.numbers.iter().for_each(|number| _ = self.answers.remove(number));
        }
    }

    /// Announces a read of events, each given by its number and size.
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
pub struct Recent(Mutex<Shelf>);

impl Recent {
    /// Keeps those that are small and have their data.
    pub fn offer(&self, mut events: Vec<Event>) {
        events.retain(|event| event.is_whole() && event.size <= LARGEST);
        let sender = lock(&self.0).promise(events.iter().map(|event| (event.number, event.size)), Instant::now());
        sender.send(Arc::new(by_number(events))).ok();
    }

    /// The tickets' events, without those that are no longer retained.
    pub async fn load(&self, database: &Database, tickets: &[Ticket]) -> store::Result<Events> {
        let (mut shared, mut own) = (Vec::new(), Vec::new());
        let sender = {
            let (mut shelf, now) = (lock(&self.0), Instant::now());
            shelf.evict(now);
            for ticket in tickets {
                match shelf.answers.get(&ticket.event) {
                    Some(answer) => shared.push((ticket.event, answer.clone())),
                    None => own.push((ticket.event, ticket.size)),
                }
            }
            own.iter().all(|(_, size)| *size <= LARGEST).then(|| shelf.promise(own.iter().copied(), now))
        };
        let mut events = read(database, own.into_iter().map(|(number, _)| number).collect()).await?;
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

/// Reads without sharing.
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
        let (mut shelf, now) = (Shelf::default(), Instant::now());
        for number in 0..1000 {
            shelf.promise([(number, LARGEST)].into_iter(), now);
        }
        assert_eq!(shelf.answers.len(), CAPACITY / (LARGEST as usize + OVERHEAD as usize));
        assert!(shelf.answers.contains_key(&999) && !shelf.answers.contains_key(&0));
        shelf.evict(now + 2 * KEPT_FOR);
        assert_eq!((shelf.answers.len(), shelf.bytes), (0, 0));
    }
}
