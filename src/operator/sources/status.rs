//! Compares the WebhookSources with their rows, and writes their statuses.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future;
use jiff::Timestamp;
use kube::{CustomResourceExt, ResourceExt, api::DynamicObject};
use serde::Deserialize;

use super::{Reconciled, name_of};
use crate::{
    cluster::{self, call},
    health,
    operator::{Error, FAILURES_TO_REPORT, MANAGER, Operator, lock},
    resources::{
        ACCEPTING, Problem, READY, Reason, Refusal, SourceName, SourceState, SourceStatus, WebhookSource, whole_seconds,
    },
    runtime::retrier::Retrier,
    store::{self, sources::SourceStats},
    text,
};

const INTERVAL: Duration = Duration::from_secs(2);
/// The shortest time between passes, which is also how soon a pass follows one that left work undone.
const PAUSE: Duration = Duration::from_millis(250);
/// The most statuses that one pass writes.
const MAX_WRITES: usize = 10;
/// A status whose conditions are unchanged is written at most this often, since strangers can change its counts.
const COUNT_INTERVAL: Duration = Duration::from_secs(5);
/// For how long the database must be out of reach before the states are `Unknown`.
const MAX_OUTAGE: Duration = Duration::from_secs(30);

/// What the database says.
struct Rows {
    stats: HashMap<SourceName, SourceStats>,
    public_url: Option<String>,
    has_other_owner: bool,
}

struct Write {
    object: Arc<DynamicObject>,
    before: SourceStatus,
    status: SourceStatus,
}

impl Write {
    fn changes_conditions(&self) -> bool {
        let outline = |status: &SourceStatus| -> Vec<_> {
            status.conditions.iter().map(|it| (it.reason.clone(), it.observed_generation)).collect()
        };
        outline(&self.before) != outline(&self.status)
    }
}

pub async fn run(operator: &Operator) {
    let sources = &operator.sources;
    future::join_all(sources.controllers.iter().map(|(store, _)| store.wait_until_ready())).await;
    let (mut retrier, mut last_read, mut written_at) =
        (Retrier::new("report on the sources"), Instant::now(), HashMap::new());
    loop {
        let objects: Vec<_> = sources.controllers.iter().flat_map(|(store, _)| store.state()).collect();
        let rows = read(operator).await.inspect_err(|error| retrier.warn(error));
        if let Ok(rows) = &rows {
            last_read = Instant::now();
            compare(operator, &objects, rows).await.unwrap_or_else(|error| retrier.warn(error));
        }
        let mut is_unfinished = false;
        if rows.is_ok() || last_read.elapsed() > MAX_OUTAGE {
            let writes = due_writes(operator, objects, &rows, &mut written_at);
            is_unfinished =
                writes.len() > MAX_WRITES || rows.iter().flat_map(|rows| rows.stats.values()).any(|it| !it.is_in_force);
            for write in writes.into_iter().take(MAX_WRITES) {
                written_at.insert(name_of(&write.object), Instant::now());
                apply(operator, write).await.unwrap_or_else(|error| retrier.warn(error));
            }
        }
        tokio::time::sleep(PAUSE).await;
        if !is_unfinished {
            tokio::time::timeout(INTERVAL, sources.changed.notified()).await.ok();
        }
    }
}

async fn read(operator: &Operator) -> store::Result<Rows> {
    let mut connection = operator.config.database.connect().await?;
    let stats = connection.source_stats(None).await?.into_iter().map(|stats| (stats.name.clone(), stats)).collect();
    let has_other_owner = operator.other_owner(&mut connection).await?.is_some();
    Ok(Rows { stats, public_url: connection.public_url().await?, has_other_owner })
}

/// Requests a reconcile of each source whose row is not the one that was written, and removes the rows that have no source.
async fn compare(operator: &Operator, objects: &[Arc<DynamicObject>], rows: &Rows) -> Result<(), Error> {
    let (cluster, names) = (&operator.config.cluster, objects.iter().map(|it| name_of(it)).collect::<HashSet<_>>());
    let revision_of = |name: &SourceName| rows.stats.get(name).map(|it| it.revision).filter(|_| !rows.has_other_owner);
    let reconciled = lock(&operator.sources.reconciled).clone();
    operator.sources.reconcile_where(|object| {
        let name = name_of(object);
        // One that is failing is tried again anyway.
        reconciled
            .get(&name)
            .filter(|it| it.failures == 0)
            .is_some_and(|it| it.revision != revision_of(&name) || (it.revision.is_none() && !rows.has_other_owner))
    });
    let is_orphan = |row: &&SourceStats| !names.contains(&row.name) && cluster.watches(&row.name.namespace);
    for row in rows.stats.values().filter(|_| !rows.has_other_owner).filter(is_orphan) {
        // The watch's cache can be out of date, so ask the API server whether the resource is really gone.
        let api = cluster.untyped(&WebhookSource::api_resource(), Some(&row.name.namespace));
        if call(api.get_opt(&row.name.name)).await?.is_none() {
            operator.config.database.connect().await?.delete_source(&row.name, row.revision).await?;
            tracing::info!(source = %row.name, "the resource is deleted");
        }
    }
    let present: HashSet<_> =
        operator.sources.controllers.iter().flat_map(|(store, _)| store.state()).map(|it| name_of(&it)).collect();
    lock(&operator.sources.reconciled).retain(|name, _| present.contains(name));
    Ok(())
}

/// Returns the statuses to write, most urgent first, and updates the metric of the sources' states. Namespaces take turns,
/// and within one, changed conditions come first and then the status that has waited longest.
fn due_writes(
    operator: &Operator,
    objects: Vec<Arc<DynamicObject>>,
    rows: &store::Result<Rows>,
    written_at: &mut HashMap<SourceName, Instant>,
) -> Vec<Write> {
    let (reconciled, mut writes, mut states) = (lock(&operator.sources.reconciled).clone(), Vec::new(), Vec::new());
    written_at.retain(|name, _| reconciled.contains_key(name));
    for object in objects {
        let (name, before) = (name_of(&object), SourceStatus::deserialize(&object.data["status"]).unwrap_or_default());
        let is_current = |it: &&Reconciled| (&it.uid, it.generation) == (&object.uid(), object.metadata.generation);
        let status = reconciled.get(&name).filter(is_current).and_then(|it| status_for(&object, &before, it, rows));
        let state = status.as_ref().unwrap_or(&before).conditions.iter().find(|it| it.type_ == ACCEPTING);
        states.extend(state.map(|state| (name.clone(), state.reason.clone())));
        let write = status.filter(|status| *status != before).map(|status| Write { object, before, status });
        let is_rested = written_at.get(&name).is_none_or(|at| at.elapsed() > COUNT_INTERVAL);
        writes.extend(write.filter(|write| write.changes_conditions() || is_rested));
    }
    operator.metrics.set_source_states(states);
    writes.sort_by_cached_key(|write| (!write.changes_conditions(), written_at.get(&name_of(&write.object)).copied()));
    let mut turns: HashMap<Option<String>, usize> = HashMap::new();
    let mut take_turn =
        |write: &Write| *turns.entry(write.object.namespace()).and_modify(|turn| *turn += 1).or_default();
    let mut writes: Vec<_> = writes.into_iter().map(|write| (take_turn(&write), write)).collect();
    writes.sort_by_key(|(turn, _)| *turn);
    writes.into_iter().map(|(_, write)| write).collect()
}

/// Returns `None` while there is nothing sure to say: Ready promises that no dispatcher still goes by an earlier spec.
fn status_for(
    object: &DynamicObject,
    before: &SourceStatus,
    reconciled: &Reconciled,
    rows: &store::Result<Rows>,
) -> Option<SourceStatus> {
    let (name, now) = (name_of(object), Timestamp::now());
    let mut status =
        SourceStatus { observed_generation: reconciled.generation, path: Some(name.path()), ..before.clone() };
    let (state, why) = match (rows, &reconciled.problem) {
        _ if (1..FAILURES_TO_REPORT).contains(&reconciled.failures) => return None,
        (Err(error), _) => (SourceState::Unknown, format!("the database is out of reach, so senders get 503: {error}")),
        (Ok(_), Some(problem)) if reconciled.revision.is_none() => (SourceState::NotReady, problem.message.clone()),
        (Ok(rows), _) => {
            let stats =
                rows.stats.get(&name).filter(|it| it.is_in_force && Some(it.revision) == reconciled.revision)?;
            status.url = name.url(rows.public_url.as_deref());
            (status.accepted, status.refused) = (Some(stats.accepted), Some(stats.refused));
            status.last_accepted_time = stats.last_accepted_at.map(whole_seconds);
            status.last_refusal =
                stats.refusals.0.first().map(|it| Refusal { time: whole_seconds(it.time.0), ..it.clone() });
            health::diagnose_source(stats, rows.public_url.is_some(), now)
        }
    };
    let Problem { reason, message } =
        reconciled.problem.clone().unwrap_or_else(|| Reason::Synced.because("requests are checked by this generation"));
    let (earlier, generation) = (cluster::status_of(object), reconciled.generation.unwrap_or_default());
    let is_accepting = (state != SourceState::Unknown).then(|| state.is_accepting());
    status.conditions = vec![
        earlier.next_condition(
            READY,
            Some(reason == Reason::Synced),
            reason,
            text::line(&message, 1024),
            generation,
            now,
        ),
        earlier.next_condition(ACCEPTING, is_accepting, state, text::line(&why, 1024), generation, now),
    ];
    Some(status)
}

async fn apply(operator: &Operator, Write { object, before, status }: Write) -> Result<(), cluster::Error> {
    let (name, resource, version) = (name_of(&object), WebhookSource::api_resource(), object.resource_version());
    let at = (&*name.namespace, &*name.name);
    match operator.config.cluster.apply_status_of(MANAGER, &resource, at, &version.unwrap_or_default(), &status).await {
        // The watch is about to deliver the newer version or the deletion.
        Err(error) if matches!(error.code(), Some(404 | 409)) => Ok(()),
        Err(error) => Err(error),
        Ok(_) => {
            // Only `Ready` makes an Event, because strangers can make `Accepting` change back and forth.
            if before.conditions.first().is_none_or(|ready| ready.reason != status.conditions[0].reason) {
                operator.events.condition_of_object_changed(&resource, &object, &status.conditions[0]);
            }
            Ok(())
        }
    }
}
