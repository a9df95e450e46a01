//! Commits the events of concurrent requests together.

use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc, oneshot};

use super::problem::{Problem, Result};
use crate::{
    event::Event,
    store::{self, Database},
};

/// While one group commits the next is written. The third is for a group that has to be taken apart.
pub const CONNECTIONS: u32 = 3;
const GROUPS_AT_ONCE: usize = 2;
const MAX_WAITING: usize = 4096;
const GROUP_EVENTS: usize = 1000;
const GROUP_BYTES: usize = 2 << 20;

struct Request {
    events: Vec<Event>,
    done: oneshot::Sender<Result<()>>,
}

pub struct Committer(mpsc::Sender<Request>);

impl Committer {
    pub fn start(database: Database) -> Self {
        let (sender, mut requests) = mpsc::channel::<Request>(MAX_WAITING);
        tokio::spawn(async move {
            let turns = Arc::new(Semaphore::new(GROUPS_AT_ONCE));
            // Nothing waits for company: a group is whatever has come while the others were committing.
            while let (Ok(turn), Some(first)) = (turns.clone().acquire_owned().await, requests.recv().await) {
                let (mut group, mut events, mut bytes, mut next) = (Vec::new(), 0, 0, Some(first));
                while let Some(request) = next {
                    events += request.events.len();
                    bytes += request.events.iter().map(|event| event.data.len()).sum::<usize>();
                    group.push(request);
                    next = (events < GROUP_EVENTS && bytes < GROUP_BYTES).then(|| requests.try_recv().ok()).flatten();
                }
                let database = database.clone();
                tokio::spawn(async move {
                    let stored = store(&database, group.iter().flat_map(|request| &request.events).collect()).await;
                    drop(turn);
                    answer(&database, group, stored).await;
                });
            }
        });
        Self(sender)
    }

    /// Returns once the events are committed, all or none.
    pub async fn publish(&self, events: Vec<Event>) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.0
            .try_send(Request { events, done })
            .map_err(|_| Problem::unavailable("too many requests are waiting for the database; try again"))?;
        answer.await.map_err(|_| Problem::unavailable("the request was not completed; try again"))?
    }
}

async fn store(database: &Database, events: Vec<&Event>) -> store::Result<()> {
    database.connect().await?.publish(&events).await
}

async fn answer(database: &Database, group: Vec<Request>, stored: store::Result<()>) {
    // One request's conflict must not fail the others.
    if group.len() > 1 && stored.as_ref().is_err_and(store::Error::is_refusal) {
        for Request { events, done } in group {
            done.send(store(database, events.iter().collect()).await.map_err(Problem::from)).ok();
        }
        return;
    }
    let result = stored.map_err(Problem::from);
    group.into_iter().for_each(|request| _ = request.done.send(result.clone()));
}
