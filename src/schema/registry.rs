//! A dispatcher's cache of the EventTypes, against which its API and its lanes check events.

use std::{
    borrow::Borrow,
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};

use super::check::Schema;
use crate::{
    event::Event,
    resources::{EventTypeSpec, Mismatch, OnInvalid, decode_strictly, whole_seconds},
    runtime::{lock, offload::Offload},
    store::{self, Database, Epoch, event_types::CACHE_TTL},
};

const NOTE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Publishing,
    Delivery,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Consequence {
    Warn,
    Reject,
    /// This release cannot read the EventType, so the event must wait for one that can.
    Wait,
}

pub struct Objection {
    pub consequence: Consequence,
    pub message: String,
}

struct Version {
    id: i64,
    name: String,
    since: Timestamp,
    spec: String,
    /// The schema is compiled on first use. It is None if this release cannot read or compile the spec.
    compiled: OnceLock<Option<(Schema, OnInvalid)>>,
    noted_at: Mutex<Option<Instant>>,
}

impl Version {
    fn compiled(&self) -> Option<&(Schema, OnInvalid)> {
        let compile = || {
            let spec: EventTypeSpec = decode_strictly(&serde_json::from_str(&self.spec).ok()?).ok()?;
            Some((Schema::of(&spec).ok()?, spec.on_invalid))
        };
        self.compiled.get_or_init(compile).as_ref()
    }

    fn is_due_a_note(&self) -> bool {
        let mut noted_at = lock(&self.noted_at);
        noted_at.take_if(|at| at.elapsed() > NOTE_INTERVAL);
        noted_at.is_none() && noted_at.replace(Instant::now()).is_none()
    }
}

/// The versions of one event type, oldest first. Each type has its own `Offload` to run checks on, so that a costly
/// schema does not delay the others.
#[derive(Default)]
struct TypeVersions {
    versions: Vec<Arc<Version>>,
    offload: Arc<Offload>,
}

#[derive(Default)]
struct Snapshot {
    epoch: Epoch,
    mark: (i64, i64),
    by_namespace: HashMap<String, HashMap<String, TypeVersions>>,
}

impl Snapshot {
    fn get(&self, namespace: &str, type_: &str) -> Option<&TypeVersions> {
        self.by_namespace.get(namespace)?.get(type_)
    }
}

pub struct Schemas {
    database: Database,
    snapshot: tokio::sync::Mutex<(Arc<Snapshot>, Option<Instant>)>,
    mismatches: Family<[(&'static str, String); 2], Counter>,
}

impl Schemas {
    pub fn new(database: &Database, registry: &mut Registry) -> Arc<Self> {
        let mismatches = Family::default();
        registry.register("outboxd_schema_mismatches", "Checks that an event's data did not pass", mismatches.clone());
        Arc::new(Self { database: database.sibling(1), snapshot: Default::default(), mismatches })
    }

    /// Checks events against their EventTypes. Returns an objection for each event that does not pass, with its index
    /// in `events`.
    pub async fn check(&self, events: &[impl Borrow<Event>], stage: Stage) -> store::Result<Vec<(usize, Objection)>> {
        let (snapshot, mut objections) = (self.current().await?, Vec::new());
        let mut by_type: HashMap<i64, (&TypeVersions, Vec<_>)> = HashMap::new();
        for (place, event) in events.iter().map(Borrow::borrow).enumerate() {
            let Some(declared) = snapshot.get(&event.namespace, &event.type_) else { continue };
            by_type.entry(declared.versions[0].id).or_insert((declared, Vec::new())).1.push((place, event.clone()));
        }
        for (declared, typed) in by_type.into_values() {
            let mut left = typed.into_iter();
            while left.len() > 0 {
                let versions = declared.versions.clone();
                let judge = move |(place, event): (usize, Event)| Some((place, judge(&versions, &event, stage)?));
                let found = declared.offload.slice(&mut left, judge).await;
                for (place, (version, objection)) in found {
                    let event = events[place].borrow();
                    objections.push((place, self.report(event, &version, objection, stage, snapshot.epoch).await?));
                }
            }
        }
        objections.sort_unstable_by_key(|(place, _)| *place);
        Ok(objections)
    }

    /// Counts a mismatch and, at most once per `NOTE_INTERVAL` for each version, logs and stores it. Returns the
    /// objection with a message that names the EventType.
    async fn report(
        &self,
        event: &Event,
        version: &Version,
        objection: Objection,
        stage: Stage,
        epoch: Epoch,
    ) -> store::Result<Objection> {
        let Objection { consequence, message: why } = objection;
        if consequence == Consequence::Wait {
            return Ok(Objection { consequence, message: format!("the EventType {} {why}", version.name) });
        }
        let stage = if stage == Stage::Publishing { "publishing" } else { "delivery" };
        self.mismatches.get_or_create(&[("namespace", event.namespace.clone()), ("stage", stage.to_owned())]).inc();
        let message = format!("the data does not fit the EventType {}: {why}", version.name);
        if version.is_due_a_note() {
            tracing::warn!(namespace = event.namespace, event = event.id, "{message}");
            let mismatch = Mismatch { time: whole_seconds(Timestamp::now()), message: why };
            self.database.in_epoch(epoch).connect().await?.note_mismatch(version.id, &mismatch).await?;
        }
        Ok(Objection { consequence, message })
    }

    async fn current(&self) -> store::Result<Arc<Snapshot>> {
        let asked_at = Instant::now();
        let (snapshot, read_at) = &mut *self.snapshot.lock().await;
        if snapshot.epoch != self.database.epoch() || read_at.is_none_or(|read_at| asked_at > read_at + CACHE_TTL) {
            let (started, mut connection) = (Instant::now(), self.database.connect().await?);
            let (epoch, mark) = (connection.epoch(), connection.type_versions_mark().await?);
            if (epoch, mark) != (snapshot.epoch, snapshot.mark) {
                *snapshot = Arc::new(Snapshot { epoch, mark, ..reread(&mut connection, snapshot).await? });
            }
            *read_at = Some(started);
        }
        Ok(snapshot.clone())
    }
}

async fn reread(connection: &mut store::Connection, before: &Snapshot) -> store::Result<Snapshot> {
    let mut snapshot = Snapshot::default();
    for row in connection.type_versions().await? {
        let (known, since) = (before.get(&row.namespace, &row.type_), row.since);
        let same = known.and_then(|known| known.versions.iter().find(|it| (it.id, it.since) == (row.id, since)));
        let version = match same {
            Some(version) => version.clone(),
            None => {
                let spec = connection.type_spec(row.id).await?.unwrap_or_default();
                let (compiled, noted_at) = Default::default();
                Arc::new(Version { id: row.id, name: row.name, since, spec, compiled, noted_at })
            }
        };
        let offload = known.map(|known| known.offload.clone()).unwrap_or_default();
        let types = snapshot.by_namespace.entry(row.namespace).or_default();
        types.entry(row.type_).or_insert(TypeVersions { versions: Vec::new(), offload }).versions.push(version);
    }
    Ok(snapshot)
}

/// Checks one event. A stored event gets an objection only if it fails both the version that it was published under and
/// the current one. So tightening a schema does not fail the backlog, and loosening one lets failed deliveries be
/// requeued.
fn judge(versions: &[Arc<Version>], event: &Event, stage: Stage) -> Option<(Arc<Version>, Objection)> {
    let present = versions.last()?;
    let then = match stage {
        Stage::Publishing => present,
        Stage::Delivery => versions.iter().rfind(|version| version.since <= event.created_at)?,
    };
    let Some((schema, on_invalid)) = present.compiled() else {
        let message = "was written by a newer operator; upgrade the dispatchers".to_owned();
        return Some((present.clone(), Objection { consequence: Consequence::Wait, message }));
    };
    let message = schema.check(event.json()).err()?;
    let welcomes = |(schema, on_invalid): &(Schema, OnInvalid)| {
        *on_invalid == OnInvalid::Warn || schema.check(event.json()).is_ok()
    };
    let passed_when_published = then.id != present.id && then.compiled().is_none_or(welcomes);
    let consequence = if *on_invalid == OnInvalid::Reject { Consequence::Reject } else { Consequence::Warn };
    (!passed_when_published).then(|| (present.clone(), Objection { consequence, message }))
}
