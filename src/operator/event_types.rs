//! Keeps `outbox.event_types` equal to the cluster's EventTypes. There are few EventTypes, so each pass handles all of
//! them.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, future};
use jiff::Timestamp;
use kube::{
    CustomResourceExt, ResourceExt,
    api::DynamicObject,
    runtime::{
        WatchStreamExt,
        reflector::{Store, store::Writer},
    },
};
use serde::Deserialize;
use tokio::sync::Notify;

use super::{
    Error, MANAGER, Operator,
    event_type_checks::{Checks, Claim},
    owned_elsewhere,
};
use crate::{
    cluster,
    declare::event_type::duplicate_of,
    resources::{EventType, EventTypeStatus, Mismatch, Problem, READY, Reason},
    runtime::retrier::Retrier,
    store::{
        self,
        event_types::{CACHE_TTL, UnreadyType, Version},
    },
    text,
};

const INTERVAL: Duration = Duration::from_secs(5);

/// A namespace and an event type.
type Key = (String, String);

pub async fn run(operator: &Operator) {
    let (cluster, changed) = (&operator.config.cluster, Arc::new(Notify::new()));
    let watch = |scope: &cluster::Scope| {
        let writer = Writer::new(EventType::api_resource());
        let events = cluster::watch(cluster.untyped(&EventType::api_resource(), scope.as_deref())).map(Ok);
        (writer.as_reader(), events.reflect(writer).for_each(|_| async { changed.notify_one() }))
    };
    let (stores, watches): (Vec<Store<DynamicObject>>, Vec<_>) = cluster.scopes.iter().map(watch).unzip();
    let sync = async {
        future::join_all(stores.iter().map(Store::wait_until_ready)).await;
        let (mut checks, mut retrier) = (Checks::new(changed.clone()), Retrier::new("sync the EventTypes"));
        loop {
            let (claims, unchecked_namespaces) = checks.update(stores.iter().flat_map(Store::state).collect());
            if let Err(error) = run_once(operator, claims, &unchecked_namespaces).await {
                retrier.warn(error);
            }
            tokio::time::timeout(INTERVAL, changed.notified()).await.ok();
        }
    };
    future::join(future::join_all(watches), sync).await;
}

/// Decides which EventType is the *holder* of each type, meaning the one that defines it when several name the same
/// type. The EventType that is already stored for the type keeps it, and otherwise the oldest one gets it. An EventType
/// whose latest edit is invalid keeps the type that is stored for it. `claims` must be sorted oldest first.
fn choose_holders<'a>(claims: &'a [Claim], stored: &HashMap<Key, Version>) -> HashMap<Key, &'a Claim> {
    let stored_key_by_resource: HashMap<_, _> =
        stored.iter().map(|(key, row)| ((&*row.namespace, &*row.name), key)).collect();
    let (mut incumbents, mut holders) = (Vec::new(), HashMap::new());
    for claim in claims {
        let (namespace, name) = (claim.object.namespace().unwrap_or_default(), claim.object.name_any());
        let stored_key = stored_key_by_resource.get(&(&*namespace, &*name)).map(|key| (*key).clone());
        let Some(claimed_key) =
            claim.spec.as_ref().ok().map(|valid| (namespace, valid.type_.clone())).or(stored_key.clone())
        else {
            continue;
        };
        incumbents.extend(stored_key.filter(|key| *key == claimed_key).map(|key| (key, claim)));
        holders.entry(claimed_key).or_insert(claim);
    }
    // An EventType that is already stored for its type takes precedence over an older one.
    holders.extend(incumbents);
    holders
}

/// Stores the spec of each type's holder, removes the types that have no holder, and writes the EventTypes' statuses.
/// A status that cannot be written does not hold up the others. The first such error is returned at the end.
///
/// The namespaces in `unchecked_namespaces` are still being validated. They have no entries in `claims`, and their rows
/// are left as they are.
async fn run_once(
    operator: &Operator,
    mut claims: Vec<Claim>,
    unchecked_namespaces: &HashSet<String>,
) -> Result<(), Error> {
    let mut connection = operator.config.database.connect().await?;
    if let Some(owner) = operator.other_owner(&mut connection).await? {
        let problem = owned_elsewhere(&owner);
        let mut result = Ok(());
        for claim in &claims {
            let written = write_status(operator, &claim.object, Some(problem.clone()), None).await;
            result = result.and(written);
        }
        return result;
    }
    for claim in &mut claims {
        if let Ok(valid) = &claim.spec
            && !connection.can_store(&valid.type_).await?
        {
            claim.spec =
                Err(Reason::InvalidSpec.because("the type has a character that the database's encoding lacks"));
        }
    }
    let claims = &claims;
    let rows = connection.type_versions().await?.into_iter().filter(|row| {
        operator.config.cluster.watches(&row.namespace) && !unchecked_namespaces.contains(&row.namespace)
    });
    let mut stored: HashMap<Key, Version> = rows.map(|row| ((row.namespace.clone(), row.type_.clone()), row)).collect();
    let (holders, mut has_changed) = (choose_holders(claims, &stored), false);
    for (namespace, type_) in stored.keys().filter(|key| !holders.contains_key(key)) {
        connection.undeclare_type(namespace, type_).await?;
        has_changed = true;
    }
    for (key, Claim { object, spec }) in &holders {
        if let Some(valid) = spec.as_ref().ok().filter(|it| stored.get(key).is_none_or(|row| row.digest != it.digest)) {
            connection.declare_type(&key.0, &key.1, &object.name_any(), &valid.json, valid.digest).await?;
            // The row's last mismatch was against the previous spec, so it must not appear in the status.
            stored.remove(key);
            has_changed = true;
        }
    }
    drop(connection);
    if has_changed {
        operator.hints.refresh_now();
        // Wait for the dispatchers' caches to expire, because Ready promises that none still uses the previous spec.
        tokio::time::sleep(CACHE_TTL).await;
    }

    let mismatches: HashMap<_, _> =
        stored.into_values().filter_map(|row| Some(((row.namespace, row.name), row.last_mismatch.0?))).collect();
    let problem_of = |Claim { object, spec }: &Claim| {
        let key = spec.as_ref().ok().map(|valid| (object.namespace().unwrap_or_default(), valid.type_.clone()));
        let holder = key.and_then(|key| holders.get(&key)).map(|claim| claim.object.name_any());
        spec.clone().err().or(holder.filter(|holder| *holder != object.name_any()).map(|holder| duplicate_of(&holder)))
    };
    let problems: Vec<_> = claims.iter().map(|claim| (&*claim.object, problem_of(claim))).collect();
    store_unready(operator, &problems, unchecked_namespaces).await?;
    let mut result = Ok(());
    for (object, problem) in problems {
        let last_mismatch = mismatches.get(&(object.namespace().unwrap_or_default(), object.name_any())).cloned();
        let written = write_status(operator, object, problem, last_mismatch).await;
        result = result.and(written);
    }
    result
}

/// Makes the database's list of the EventTypes that are not Ready equal to those that have a problem.
async fn store_unready(
    operator: &Operator,
    problems: &[(&DynamicObject, Option<Problem>)],
    unchecked_namespaces: &HashSet<String>,
) -> store::Result<()> {
    let mut connection = operator.config.database.connect().await?;
    let charset = connection.charset();
    let storable = |text: &str| charset.escape(&text::line(text, 1024)).into_owned();
    let row = |(object, problem): &(&DynamicObject, Option<Problem>)| {
        let (problem, type_) = (storable(&problem.as_ref()?.message), storable(object.data["spec"]["type"].as_str()?));
        Some(UnreadyType { namespace: object.namespace()?, name: object.name_any(), type_, problem })
    };
    let wanted: HashSet<UnreadyType> = problems.iter().filter_map(row).collect();
    let stored: HashSet<UnreadyType> = connection.unready_types(None).await?.into_iter().collect();
    for row in stored.difference(&wanted).filter(|row| !unchecked_namespaces.contains(&row.namespace)) {
        connection.forget_unready_type(row).await?;
    }
    for row in wanted.difference(&stored) {
        connection.note_unready_type(row).await?;
    }
    Ok(())
}

/// Writes an EventType's status, unless it is already up to date.
async fn write_status(
    operator: &Operator,
    object: &DynamicObject,
    problem: Option<Problem>,
    last_mismatch: Option<Mismatch>,
) -> Result<(), Error> {
    let Problem { reason, message } =
        problem.unwrap_or_else(|| Reason::Synced.because("events are checked by this generation"));
    let (generation, message) = (object.metadata.generation, text::line(&message, 1024));
    let is_ready = Some(reason == Reason::Synced);
    let ready = cluster::status_of(object).next_condition(
        READY,
        is_ready,
        reason,
        message,
        generation.unwrap_or_default(),
        Timestamp::now(),
    );
    let status = EventTypeStatus { observed_generation: generation, conditions: vec![ready], last_mismatch };
    if EventTypeStatus::deserialize(&object.data["status"]).is_ok_and(|before| before == status) {
        return Ok(());
    }
    let (namespace, name) = (object.namespace().unwrap_or_default(), object.name_any());
    let (resource, version) = (EventType::api_resource(), object.resource_version().unwrap_or_default());
    match operator.config.cluster.apply_status_of(MANAGER, &resource, (&namespace, &name), &version, &status).await {
        // A 409 or a 404 is ignored: the watch is about to deliver the newer version or the deletion, which starts
        // another pass.
        Err(error) if !matches!(error.code(), Some(404 | 409)) => Err(error.into()),
        _ => Ok(()),
    }
}
