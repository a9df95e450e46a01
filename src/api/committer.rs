//! Commits the events of concurrent publish requests together, in one transaction (group commit).
//!
//! A group has the requests of only one namespace, so a request that waits for a lock delays no other namespace.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
};

use tokio::sync::oneshot;

use super::problem::{Problem, Result};
use crate::{
    event::Event,
    runtime::lock,
    share::{FairPool, Permit, Portion, Tenant},
    store::{self, Connection, Database},
};

/// The size of the committer's connection pool. One namespace uses at most two connections, so that its next group is
/// written while the previous one commits. The third connection stays available to other namespaces.
pub const CONNECTIONS: u32 = 3;
const MAX_WRITERS_PER_NAMESPACE: usize = 2;
const MAX_WAITING_REQUESTS: usize = 8192;
/// No more requests are added to a group once it has this many events, or `GROUP_BYTES` of event data.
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
    /// The permits for the memory of the request's body. The batch holds them because its events stay in memory until
    /// they are stored, even if the client disconnects.
    pub _memory: Vec<Permit>,
}

struct Request {
    batch: Batch,
    done: oneshot::Sender<Result<()>>,
    _waiting_permit: Permit,
}

/// One namespace's waiting requests, and how many tasks are committing them.
#[derive(Default)]
struct Queue {
    requests: VecDeque<Request>,
    writers: usize,
}

pub struct Committer {
    database: Database,
    waiting: FairPool,
    queues: Mutex<HashMap<Arc<str>, Queue>>,
}

impl Committer {
    pub fn new(database: Database) -> Arc<Self> {
        Arc::new(Self {
            database,
            waiting: FairPool::new(MAX_WAITING_REQUESTS, Portion::HALF),
            queues: Mutex::default(),
        })
    }

    /// Returns once the batch is committed. Either all of its events are stored or none is.
    pub async fn publish(self: &Arc<Self>, tenant: &Tenant, batch: Batch) -> Result<()> {
        let busy =
            || Problem::unavailable("too many requests of this namespace are waiting for the database; try again");
        let _waiting_permit = self.waiting.try_take(tenant, 1).ok_or_else(busy)?;
        let (done, answer) = oneshot::channel();
        {
            let mut queues = lock(&self.queues);
            let queue = queues.entry(tenant.namespace.clone()).or_default();
            queue.requests.push_back(Request { batch, done, _waiting_permit });
            if queue.writers < MAX_WRITERS_PER_NAMESPACE {
                queue.writers += 1;
                tokio::spawn(self.clone().write_groups(tenant.clone()));
            }
        }
        answer.await.map_err(|_| Problem::unavailable("the request was not completed; try again"))?
    }

    /// Commits the namespace's waiting requests, one group at a time, until none is left. No request is delayed to make
    /// a group larger: a group consists of the requests that arrived while earlier groups were committing.
    async fn write_groups(self: Arc<Self>, tenant: Tenant) {
        let database = self.database.for_tenant(&tenant);
        loop {
            let connection = database.connect().await;
            let Some(group) = self.take_group(&tenant.namespace) else { return };
            let batches: Vec<&Batch> = group.iter().map(|request| &request.batch).collect();
            let stored = async { store(connection?, &batches).await }.await;
            answer_requests(&database, group, stored).await;
        }
    }

    /// Takes the next group from the namespace's queue. If no request is waiting, it returns `None` and removes the
    /// calling task from the count of writers, so that task must then end.
    fn take_group(&self, namespace: &str) -> Option<Vec<Request>> {
        let mut queues = lock(&self.queues);
        let queue = queues.get_mut(namespace)?;
        let (mut group, mut events, mut bytes) = (Vec::new(), 0, 0);
        while let Some(request) = queue.requests.pop_front_if(|_| events < GROUP_EVENTS && bytes < GROUP_BYTES) {
            events += request.batch.events.len();
            bytes += request.batch.events.iter().map(|event| event.data.len()).sum::<usize>();
            group.push(request);
        }
        queue.writers -= usize::from(group.is_empty());
        if queue.writers == 0 {
            queues.remove(namespace);
        }
        Some(group).filter(|group| !group.is_empty())
    }
}

async fn store(mut connection: Connection, batches: &[&Batch]) -> store::Result<()> {
    let events_with_flags =
        batches.iter().flat_map(|batch| batch.events.iter().map(|event| (event, batch.compares_data)));
    let (events, compare_flags): (Vec<&Event>, Vec<bool>) = events_with_flags.unzip();
    connection.publish(&events, &compare_flags).await
}

/// Sends each request of a group its result, given the result of storing the whole group.
async fn answer_requests(database: &Database, group: Vec<Request>, stored: store::Result<()>) {
    // If the error may be the fault of one request, each request is stored again by itself, so that one request's
    // conflict does not fail the others.
    let may_be_caused_by_one_request =
        |error: &store::Error| error.is_about_a_row() || (error.is_contention() && group.len() > 1);
    if stored.as_ref().is_err_and(may_be_caused_by_one_request) {
        for Request { batch, done, .. } in group {
            done.send(store_alone(database, batch).await.map_err(Problem::from)).ok();
        }
        return;
    }
    let result = stored.map_err(Problem::from);
    group.into_iter().for_each(|request| _ = request.done.send(result.clone()));
}

/// Stores one batch in a transaction of its own. If the database's encoding cannot represent an attribute and the batch
/// `cannot_be_refused`, the attributes are escaped and the batch is stored again.
async fn store_alone(database: &Database, mut batch: Batch) -> store::Result<()> {
    match store(database.connect().await?, &[&batch]).await {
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
    store(database.connect().await?, &[&batch]).await
}
