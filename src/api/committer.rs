//! Commits the events of concurrent publish requests together, in one transaction (group commit).

use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc, oneshot};

use super::problem::{Problem, Result};
use crate::{
    event::Event,
    store::{self, Database},
};

/// Two connections let the next group be written while the previous one commits. The third is for a group that failed
/// and whose requests are being stored again one by one.
pub const CONNECTIONS: u32 = 3;
const GROUPS_AT_ONCE: usize = 2;
const MAX_WAITING: usize = 4096;
const GROUP_EVENTS: usize = 1000;
const GROUP_BYTES: usize = 2 << 20;

/// The events of one request.
pub struct Batch {
    pub events: Vec<Event>,
    /// Whether an event that repeats an id is a conflict unless its data is the same too.
    pub compares_data: bool,
    /// Whether the sender would retry a refused request for ever. If so, attributes that the database's encoding cannot
    /// store are escaped rather than refused.
    pub cannot_be_refused: bool,
}

struct Request {
    batch: Batch,
    done: oneshot::Sender<Result<()>>,
}

pub struct Committer(mpsc::Sender<Request>);

impl Committer {
    pub fn start(database: Database) -> Self {
        let (sender, mut requests) = mpsc::channel::<Request>(MAX_WAITING);
        tokio::spawn(async move {
            let permits = Arc::new(Semaphore::new(GROUPS_AT_ONCE));
            // No request is delayed to make a group larger. A group is whatever arrived while the earlier groups were
            // committing.
            while let (Ok(turn), Some(first)) = (permits.clone().acquire_owned().await, requests.recv().await) {
                let (mut group, mut events, mut bytes, mut next) = (Vec::new(), 0, 0, Some(first));
                while let Some(request) = next {
                    events += request.batch.events.len();
                    bytes += request.batch.events.iter().map(|event| event.data.len()).sum::<usize>();
                    group.push(request);
                    next = (events < GROUP_EVENTS && bytes < GROUP_BYTES).then(|| requests.try_recv().ok()).flatten();
                }
                let database = database.clone();
                tokio::spawn(async move {
                    let batches: Vec<&Batch> = group.iter().map(|request| &request.batch).collect();
                    let stored = store(&database, &batches).await;
                    drop(turn);
                    answer(&database, group, stored).await;
                });
            }
        });
        Self(sender)
    }

    /// Returns once the batch is committed. Either all of its events are stored or none is.
    pub async fn publish(&self, batch: Batch) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.0
            .try_send(Request { batch, done })
            .map_err(|_| Problem::unavailable("too many requests are waiting for the database; try again"))?;
        answer.await.map_err(|_| Problem::unavailable("the request was not completed; try again"))?
    }
}

async fn store(database: &Database, batches: &[&Batch]) -> store::Result<()> {
    let each = batches.iter().flat_map(|batch| batch.events.iter().map(|event| (event, batch.compares_data)));
    let (events, compares): (Vec<&Event>, Vec<bool>) = each.unzip();
    database.connect().await?.publish(&events, &compares).await
}

async fn answer(database: &Database, group: Vec<Request>, stored: store::Result<()>) {
    // If the error may be the fault of one request, each request is stored again by itself, so that one request's
    // conflict does not fail the others.
    let may_be_one_request =
        |error: &store::Error| error.is_about_a_row() || (error.is_contention() && group.len() > 1);
    if stored.as_ref().is_err_and(may_be_one_request) {
        for Request { batch, done } in group {
            done.send(store_alone(database, batch).await.map_err(Problem::from)).ok();
        }
        return;
    }
    let result = stored.map_err(Problem::from);
    group.into_iter().for_each(|request| _ = request.done.send(result.clone()));
}

async fn store_alone(database: &Database, mut batch: Batch) -> store::Result<()> {
    match store(database, &[&batch]).await {
        Err(error) if error.is_about_encoding() && batch.cannot_be_refused => {}
        other => return other,
    }
    let charset = database.connect().await?.charset();
    for event in &mut batch.events {
        let texts = [&mut event.id, &mut event.source, &mut event.type_].into_iter().chain(&mut event.subject);
        let extensions = event.extensions.values_mut().filter_map(|value| match value {
            serde_json::Value::String(text) => Some(text),
            _ => None,
        });
        texts.chain(extensions).for_each(|text| *text = charset.escape(text).into_owned());
    }
    store(database, &[&batch]).await
}
