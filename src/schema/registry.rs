//! A dispatcher's cache of the EventTypes, against which its API and its lanes check events.

use std::{
    borrow::Borrow,
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};

use crate::{
    event::Event,
    resources::{EventTypeSpec, Mismatch, OnInvalid, decode_strictly, whole_seconds},
    runtime::lock,
    sandbox::{self, Failure, Language, Program, Task},
    share::Tenant,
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
    /// The event cannot be checked now, as when the schema is resting or was written for a newer release.
    Wait,
}

#[derive(Clone)]
pub struct Objection {
    pub consequence: Consequence,
    pub message: String,
}

impl Objection {
    /// Whether the event must not go out.
    pub fn withholds(&self) -> bool {
        self.consequence != Consequence::Warn
    }
}

struct Version {
    id: i64,
    name: String,
    /// The schema's time is charged to the EventType's namespace, whoever asks for the check.
    tenant: Tenant,
    since: Timestamp,
    /// None if this release cannot read the spec.
    schema: Option<(Arc<Program>, OnInvalid)>,
    noted_at: Mutex<Option<Instant>>,
}

/// What one version says of an event.
#[derive(Clone)]
enum Finding {
    Fits,
    Differs(String),
    /// The reason completes a sentence that starts with the EventType's name.
    Unchecked(String),
}

impl Version {
    /// Returns one finding for each event.
    async fn check(&self, events: &[&Event]) -> Vec<Finding> {
        let too_new = || Finding::Unchecked("was written by a newer operator; upgrade the dispatchers".to_owned());
        let Some((program, on_invalid)) = &self.schema else { return vec![too_new(); events.len()] };
        let tasks: Vec<Task> = events.iter().map(|event| Task { program, event: Some(event) }).collect();
        let mut findings = Vec::new();
        while findings.len() < tasks.len() {
            if program.rests_until(Instant::now()).is_some() {
                let why = "is resting, because its schema keeps exceeding a limit; simplify it".to_owned();
                // A schema that only warns must not hold events up.
                let finding = if *on_invalid == OnInvalid::Warn { Finding::Fits } else { Finding::Unchecked(why) };
                findings.resize(tasks.len(), finding);
                break;
            }
            match sandbox::run_some(&self.tenant, &tasks[findings.len()..]).await {
                Ok(answers) => findings.extend(answers.into_iter().map(|answer| match answer.result {
                    Ok(_) => Finding::Fits,
                    Err(Failure::Invalid(_)) => too_new(),
                    Err(Failure::Error(why)) => Finding::Differs(why),
                    Err(Failure::Overrun(overrun)) => {
                        Finding::Differs(format!("the schema is too costly for this data: it {overrun}"))
                    }
                })),
                Err(why) => findings.resize(tasks.len(), Finding::Unchecked(format!("cannot be checked: {why}"))),
            }
        }
        findings
    }

    /// Completes an objection's message with the EventType's name.
    fn name_in(&self, Objection { consequence, message: why }: Objection) -> Objection {
        let message = match consequence {
            Consequence::Wait => format!("the EventType {} {why}", self.name),
            _ => format!("the data does not fit the EventType {}: {why}", self.name),
        };
        Objection { consequence, message }
    }

    fn rejects(&self) -> bool {
        matches!(self.schema, Some((_, OnInvalid::Reject)))
    }

    /// Whether a mismatch is to be logged and stored now. If so, the next is not due for `NOTE_INTERVAL`.
    fn is_due_a_note(&self) -> bool {
        let mut noted_at = lock(&self.noted_at);
        let is_due = noted_at.is_none_or(|at| at.elapsed() > NOTE_INTERVAL);
        if is_due {
            *noted_at = Some(Instant::now());
        }
        is_due
    }
}

/// The versions of one event type, oldest first.
type Versions = Vec<Arc<Version>>;

/// The EventTypes as they were last read.
#[derive(Default)]
pub struct Snapshot {
    epoch: Epoch,
    mark: (i64, i64),
    by_namespace: HashMap<String, HashMap<String, Versions>>,
}

impl Snapshot {
    pub fn has_type_of(&self, event: &Event) -> bool {
        self.get(&event.namespace, &event.type_).is_some()
    }

    fn get(&self, namespace: &str, type_: &str) -> Option<&Versions> {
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
        let (snapshot, mut objections) = (self.declared().await?, Vec::new());
        let mut by_type: HashMap<i64, (&Versions, Vec<usize>)> = HashMap::new();
        for (place, event) in events.iter().map(Borrow::borrow).enumerate() {
            let versions = snapshot.get(&event.namespace, &event.type_);
            if let Some(versions) = versions.filter(|versions| version_for(versions, event, stage).is_some()) {
                by_type.entry(versions[0].id).or_insert((versions, Vec::new())).1.push(place);
            }
        }
        for (versions, places) in by_type.into_values() {
            let typed: Vec<&Event> = places.iter().map(|place| events[*place].borrow()).collect();
            let present = &versions[versions.len() - 1];
            for ((finding, event), place) in present.check(&typed).await.into_iter().zip(typed).zip(places) {
                if let Some(objection) = objection_to(finding, versions, event, stage).await {
                    self.report(event, present, &objection, stage, snapshot.epoch).await?;
                    objections.push((place, present.name_in(objection)));
                }
            }
        }
        objections.sort_unstable_by_key(|(place, _)| *place);
        Ok(objections)
    }

    /// Like `check` for one event, but nothing is counted or stored.
    pub async fn preview(&self, event: &Event, stage: Stage) -> store::Result<Option<Objection>> {
        let snapshot = self.declared().await?;
        let versions = snapshot.get(&event.namespace, &event.type_);
        Ok(match versions.filter(|versions| version_for(versions, event, stage).is_some()) {
            Some(versions) => check_one(versions, event, stage).await,
            None => None,
        })
    }

    /// Counts a mismatch and, at most once per `NOTE_INTERVAL` for each version, logs and stores it.
    async fn report(
        &self,
        event: &Event,
        version: &Version,
        Objection { consequence, message: why }: &Objection,
        stage: Stage,
        epoch: Epoch,
    ) -> store::Result<()> {
        if *consequence == Consequence::Wait {
            return Ok(());
        }
        let stage = if stage == Stage::Publishing { "publishing" } else { "delivery" };
        self.mismatches.get_or_create(&[("namespace", event.namespace.clone()), ("stage", stage.to_owned())]).inc();
        if version.is_due_a_note() {
            tracing::warn!(
                namespace = event.namespace,
                event = event.id,
                "the data does not fit the EventType {}: {why}",
                version.name
            );
            let mismatch = Mismatch { time: whole_seconds(Timestamp::now()), message: why.clone() };
            self.database.in_epoch(epoch).connect().await?.note_mismatch(version.id, &mismatch).await?;
        }
        Ok(())
    }

    pub async fn declared(&self) -> store::Result<Arc<Snapshot>> {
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
        let same = known.and_then(|known| known.iter().find(|it| (it.id, it.since) == (row.id, since)));
        let version = match same {
            Some(version) => version.clone(),
            None => {
                let spec = connection.type_spec(row.id).await?.unwrap_or_default();
                let spec: Option<EventTypeSpec> =
                    serde_json::from_str(&spec).ok().and_then(|it| decode_strictly(&it).ok());
                let schema = spec.map(|spec| (program(&spec), spec.on_invalid));
                let tenant = Tenant::new(&row.namespace, &row.type_);
                Arc::new(Version { id: row.id, name: row.name, tenant, since, schema, noted_at: Mutex::default() })
            }
        };
        snapshot.by_namespace.entry(row.namespace).or_default().entry(row.type_).or_default().push(version);
    }
    Ok(snapshot)
}

/// Checks an event against an EventType that has not been applied.
pub async fn check_against(name: &str, spec: &EventTypeSpec, event: &Event, tenant: &Tenant) -> Option<Objection> {
    let (name, tenant, schema) = (name.to_owned(), tenant.clone(), Some((program(spec), spec.on_invalid)));
    let version = Version { id: 0, name, tenant, since: Timestamp::MIN, schema, noted_at: Mutex::default() };
    check_one(&vec![Arc::new(version)], event, Stage::Publishing).await
}

async fn check_one(versions: &Versions, event: &Event, stage: Stage) -> Option<Objection> {
    let present = versions.last()?;
    let finding = present.check(&[event]).await.pop()?;
    objection_to(finding, versions, event, stage).await.map(|objection| present.name_in(objection))
}

/// Decides what follows from the present version's finding.
async fn objection_to(finding: Finding, versions: &Versions, event: &Event, stage: Stage) -> Option<Objection> {
    match finding {
        Finding::Fits => None,
        Finding::Unchecked(message) => Some(Objection { consequence: Consequence::Wait, message }),
        Finding::Differs(_) if passed_when_published(versions, event, stage).await => None,
        Finding::Differs(message) => {
            let consequence = if versions.last()?.rejects() { Consequence::Reject } else { Consequence::Warn };
            Some(Objection { consequence, message })
        }
    }
}

pub fn program(spec: &EventTypeSpec) -> Arc<Program> {
    Program::new(Language::Schema, spec)
}

/// The version under which the event is being published or was published, unless it is older than all of them.
fn version_for<'a>(versions: &'a Versions, event: &Event, stage: Stage) -> Option<&'a Arc<Version>> {
    versions.iter().rfind(|version| stage == Stage::Publishing || version.since <= event.created_at)
}

/// A stored event gets an objection only if it fails both the current version and the one that it was published under.
/// So tightening a schema does not fail the backlog, and loosening one lets failed deliveries be requeued.
async fn passed_when_published(versions: &Versions, event: &Event, stage: Stage) -> bool {
    let is_earlier = |version: &&Arc<Version>| versions.last().is_some_and(|present| present.id != version.id);
    let Some(then) = version_for(versions, event, stage).filter(is_earlier) else { return false };
    !then.rejects() || !matches!(then.check(&[event]).await[..], [Finding::Differs(_)])
}
