//! Brings one subscription's row, and the operator's part of its status, up to date.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject, runtime::events::EventType};

use super::{Error, MANAGER, Operator, failover, generated, lock, lookup::Lookup};
use crate::{
    cluster::{self, Install},
    filter::selection::Selection,
    resources::{
        DeletionPolicy, Identity, Kind, Problem, READY, REQUEUE, RESUME, ROTATE, Reason, Spec, Status,
        generated_secret_name,
    },
    runtime::offload,
    seal::{Settings, SigningSecrets, UnsealError},
    sink,
    store::{
        Charset, Database,
        subscriptions::{Routing, SpecRow, Stored},
    },
    text,
};

/// A valid spec, together with everything that it refers to and that could be looked up.
struct Resolved {
    settings: Settings,
    selection: Selection,
    /// A problem that prevents all sending, such as a missing Secret.
    obstacle: Option<Problem>,
    /// Why the subscription gets events from fewer namespaces than it asks for.
    shortfall: Option<Problem>,
}

/// The outcome of a reconcile, to be written to the resource's status.
#[derive(Default)]
struct Findings {
    problem: Option<Problem>,
    status: Status,
}

pub async fn reconcile(operator: &Operator, kind: Kind, object: &Arc<DynamicObject>) -> Result<(), Error> {
    let identity = cluster::identity_of(kind, object);
    let mut connection = operator.config.database.connect().await?;
    let findings = match operator.other_owner(&mut connection).await? {
        Some(owner) => Findings {
            problem: Some(Reason::DatabaseOwnedElsewhere.because(Install::why_not_ours(&owner))),
            ..Default::default()
        },
        None => {
            let mut stored = connection.stored(&identity).await?;
            // A different stored uid means that the resource was deleted and re-created before the operator noticed.
            let predecessor = stored
                .as_ref()
                .and_then(|stored| stored.declared.as_ref())
                .filter(|it| Some(&it.uid) != object.metadata.uid.as_ref());
            if let Some(predecessor) = predecessor.filter(|it| it.deletion_policy != DeletionPolicy::Hold) {
                connection.apply_deletion_policy(&identity, Some(&predecessor.uid)).await?;
                stored = connection.stored(&identity).await?;
            }
            let (database, charset) = (operator.config.database.in_epoch(connection.epoch()), connection.charset());
            drop(connection);
            sync(&Lookup { operator, identity: &identity }, &database, &charset, object, stored).await?
        }
    };
    write_status(operator, &identity, object, findings).await
}

async fn validate(database: &Database, kind: Kind, object: Arc<DynamicObject>) -> Result<Result<Spec, Problem>, Error> {
    let check = move || {
        let spec = kind.decode_strictly(&object.data["spec"]);
        let spec = spec.map_err(|why| Reason::InvalidSpec.because(format!("the spec {why}")))?;
        sink::check_spec(&spec).map(|()| spec)
    };
    let spec = offload::blocking(check).await;
    if let Ok(spec) = &spec
        && !database.connect().await?.can_store(&Selection::of(spec, Vec::new())).await?
    {
        let why = "a filter or a channel has a NUL, or a character that the database's encoding lacks; remove it";
        return Ok(Err(Reason::InvalidFilter.because(why)));
    }
    Ok(spec)
}

/// Resolves the spec, acts on the annotations, and saves the subscription if anything has changed. `database` must be
/// pinned to the epoch in which `stored` was read.
async fn sync(
    lookup: &Lookup<'_>,
    database: &Database,
    charset: &Charset,
    object: &Arc<DynamicObject>,
    stored: Option<Stored>,
) -> Result<Findings, Error> {
    let Lookup { operator, identity } = *lookup;
    let keyring = operator.keys.borrow().clone();
    let before = stored.as_ref().and_then(|stored| stored.declared.clone());
    let unsealed = before.as_ref().and_then(|before| Some(keyring.unseal(identity, before.sealed.as_ref()?)));
    let is_sealed_by_newer = matches!(unsealed, Some(Err(UnsealError::TooNew)));
    let unsealed = unsealed.and_then(Result::ok);
    let previous = unsealed.as_ref().map(|unsealed| &unsealed.settings);

    let edit = validate(database, identity.kind, object.clone()).await?;
    let is_newer = |stored: &Stored| stored.may_be_newer && (is_sealed_by_newer || stored.unreadable.is_some());
    let is_unedited = |before: &SpecRow| {
        Some(&before.uid) == object.metadata.uid.as_ref() && Some(before.generation) == object.metadata.generation
    };
    if let Some(stored) = stored.as_ref().filter(|stored| is_newer(stored))
        && (edit.is_err() || before.as_ref().is_some_and(is_unedited))
    {
        lock(&operator.fingerprints).insert(identity.clone(), stored.fingerprint);
        let why = "a newer operator has stored settings that this one does not understand, so they stay as they are; \
                   upgrade outboxd, or edit the spec to replace them";
        return Ok(Findings { problem: Some(Reason::NeedsNewerOperator.because(why)), ..Default::default() });
    }
    // After an invalid edit the last valid spec stays in force, and changes to its Secrets are still picked up.
    let last_good = previous
        .filter(|_| stored.as_ref().is_some_and(|stored| stored.selection.is_some()))
        .map(|previous| previous.spec.clone());
    let mut declared = SpecRow {
        uid: object.uid().unwrap_or_default(),
        generation: object.metadata.generation.unwrap_or_default(),
        suspend: object.data["spec"]["suspend"] == true,
        ..before.clone().unwrap_or_default()
    };
    let requests = take_requests(object, charset, &mut declared.acted, before.is_some());

    operator.references.forget(identity);
    let mut findings = Findings { problem: edit.as_ref().err().cloned(), ..Default::default() };
    let resolved = match edit.ok().or(last_good) {
        Some(spec) => Some(resolve(lookup, object, spec, previous, &declared, requests.get(ROTATE)).await?),
        None => None,
    };
    declared.problem = findings.problem.as_ref().map(ToString::to_string);
    let mut is_revised = false;
    if let Some(Resolved { settings, selection, obstacle, shortfall }) = &resolved {
        if !unsealed.as_ref().is_some_and(|unsealed| unsealed.is_current && unsealed.settings == *settings) {
            declared.sealed = Some(keyring.seal(identity, settings));
        }
        is_revised = before.as_ref().is_none_or(|before| before.uid != declared.uid)
            || previous.is_none_or(|previous| !previous.sends_like(settings));
        declared.problem = obstacle.as_ref().map(ToString::to_string);
        declared.deletion_policy = settings.spec.common().deletion_policy;
        declared.has_generated |= settings.signing.generated.is_some();
        findings.problem = findings.problem.or(obstacle.clone()).or(shortfall.clone());
        findings.status = Status { hint: operator.hints.about(identity, selection).await, ..sink::describe(settings) };
        findings.status.signing_secret_name = match settings.spec.generates_secret() {
            true => Some(generated_secret_name(&identity.name))
                .filter(|_| declared.has_generated || is_lost(obstacle.as_ref())),
            false => settings.spec.signing_secret().map(|reference| reference.name.clone()),
        };
    }

    declared.problem = declared.problem.map(|problem| charset.escape(&problem).into_owned());
    let lost_edit_at = match stored.as_ref().zip(resolved.as_ref()) {
        Some((stored, resolved)) => {
            failover::lost_edit_at(operator, identity, object, stored, &resolved.selection).await?
        }
        None => None,
    };

    let mut connection = database.connect().await?;
    let tell = |reason, note: &str| operator.events.tell(identity, &declared.uid, EventType::Normal, reason, note);
    if let Some(stored) = &stored {
        if requests.contains_key(REQUEUE) {
            tell(
                "Requeued",
                &format!("failed deliveries queued again: {}", connection.requeue_failed(stored.id).await?),
            );
        }
        if requests.contains_key(RESUME) {
            connection.resume(stored.id).await?;
            tell("Resumed", "any suspension by outboxd is lifted, and retries are due now");
        }
    }
    let is_in_place = |stored: &Stored| {
        let is_routed = |resolved: &Resolved| {
            stored.selection.as_ref() == Some(&resolved.selection)
                && stored.order_by == resolved.settings.spec.order_by()
        };
        stored.is_intact
            && !stored.is_deleted
            && before.as_ref() == Some(&declared)
            && resolved.as_ref().is_none_or(is_routed)
    };
    let fingerprint = match stored.filter(is_in_place) {
        Some(stored) => stored.fingerprint,
        None => {
            let created_at = object.metadata.creation_timestamp.as_ref().map_or_else(Timestamp::now, |time| time.0);
            let routing = resolved.as_ref().map(|it| Routing {
                selection: &it.selection,
                order_by: it.settings.spec.order_by(),
                created_at,
                lost_edit_at,
            });
            let fingerprint = connection.save(identity, &declared, routing, is_revised).await?;
            tracing::info!(subscription = %identity, generation = declared.generation, "synced");
            fingerprint
        }
    };
    lock(&operator.fingerprints).insert(identity.clone(), fingerprint);
    if resolved.zip(previous).is_some_and(|(now, before)| {
        before.signing.current.is_some() && now.settings.signing.current != before.signing.current
    }) {
        tell("SigningSecretChanged", "requests are now signed with the new secret");
    }
    Ok(findings)
}

fn is_lost(problem: Option<&Problem>) -> bool {
    problem.is_some_and(|problem| problem.reason == Reason::SigningSecretLost)
}

/// Returns the resume, requeue and rotate annotations that have new values, and records those values in `acted`. For a
/// subscription that has no row yet there is nothing to act on, so the values are recorded but not returned.
fn take_requests(
    object: &DynamicObject,
    charset: &Charset,
    acted: &mut BTreeMap<String, String>,
    has_row: bool,
) -> BTreeMap<&'static str, String> {
    let values =
        [RESUME, REQUEUE, ROTATE].into_iter().filter_map(|name| Some((name, object.annotations().get(name)?.clone())));
    values
        .filter(|(name, value)| {
            let noted = charset.escape(value).into_owned();
            let before = acted.insert((*name).to_owned(), noted.clone());
            before.is_none_or(|before| before != noted && before != *value) && has_row
        })
        .collect()
}

async fn resolve(
    lookup: &Lookup<'_>,
    object: &DynamicObject,
    spec: Spec,
    previous: Option<&Settings>,
    declared: &SpecRow,
    rotate: Option<&String>,
) -> Result<Resolved, Error> {
    let (namespaces, shortfall) = lookup.sources(&spec).await?;
    let (secrets, mut obstacle) = lookup.secret_values(&spec).await?;
    let mut signing: SigningSecrets = previous.map(|previous| previous.signing.clone()).unwrap_or_default();
    let mut settings = Settings { spec, secrets, signing: SigningSecrets::default(), services: Vec::new() };

    let secret = if settings.spec.generates_secret() {
        let was_named =
            cluster::status_of(object).signing_secret_name == Some(generated_secret_name(&lookup.identity.name));
        let history = generated::History {
            sealed: signing.generated.as_ref(),
            was_made: declared.has_generated || was_named,
            rotate: rotate.map(String::as_str),
        };
        generated::ensure(lookup, object, history)
            .await?
            .inspect(|secret| signing.generated = Some(secret.clone()))
            .map(Some)
    } else {
        settings.spec.signing_secret().map(|reference| settings.secret(reference).cloned()).transpose()
    };
    // While the secret is missing or unusable, the last one stays current. It then still gets its grace period when a
    // new secret replaces it.
    settings.signing = signing.clone();
    match secret {
        Ok(secret) => {
            let grace = settings.spec.signing().map(|signing| signing.rotation_grace.0);
            settings.signing.advance(secret, grace.unwrap_or_default(), Timestamp::now());
        }
        Err(problem) => obstacle = obstacle.or(Some(problem)),
    }
    settings.services = lookup.services(&sink::urls(&settings)).await?;
    obstacle = obstacle.or_else(|| sink::build(lookup.identity, &settings, &Arc::default()).err());
    if obstacle.is_some() {
        settings.signing = signing;
    }
    Ok(Resolved { selection: Selection::of(&settings.spec, namespaces), settings, obstacle, shortfall })
}

async fn write_status(
    operator: &Operator,
    identity: &Identity,
    object: &DynamicObject,
    findings: Findings,
) -> Result<(), Error> {
    let cluster = &operator.config.cluster;
    let generation = object.metadata.generation.unwrap_or_default();
    let Problem { reason, message } =
        findings.problem.unwrap_or_else(|| Reason::Synced.because("events are routed by this generation"));
    let mut latest = operator.controllers.get(identity);
    // The dispatcher writes to the same resource, so a conflict is common.
    for tries_left in (0..5).rev() {
        let Some(current) = latest.filter(|latest| latest.uid() == object.uid()) else { break };
        let before = cluster::status_of(&current);
        let ready = before.next_condition(
            READY,
            Some(reason == Reason::Synced),
            reason,
            text::line(&message, 1024),
            generation,
            Timestamp::now(),
        );
        let status = Status {
            observed_generation: Some(generation),
            conditions: vec![ready.clone()],
            ..findings.status.clone()
        };
        let was_ready = before.condition(READY).cloned();
        if status == (Status { conditions: was_ready.clone().into_iter().collect(), delivery: None, ..before }) {
            break;
        }
        match cluster.apply_status(MANAGER, identity, &current.resource_version().unwrap_or_default(), &status).await {
            Ok(_) => {
                if was_ready.as_ref() != Some(&ready) {
                    operator.events.condition_changed(identity, &current.uid().unwrap_or_default(), &ready);
                }
                break;
            }
            Err(error) if error.code() == Some(404) => break,
            Err(error) if error.code() == Some(409) && tries_left > 0 => {
                latest = cluster.get(identity).await?.map(Arc::new)
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
