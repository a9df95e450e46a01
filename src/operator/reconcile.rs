//! Declares one resource's subscription, and brings the operator's part of its status up to date.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject, runtime::events::EventType};
use url::Url;

use super::{
    Error, FAILURES_TO_REPORT, MANAGER, Operator, failover, generated_secret, lock, lookup::Lookup, owned_elsewhere,
    service_checks::Scope, sync_failing,
};
use crate::{
    cluster,
    declare::{Declaration, Environment, GeneratedSecret, LostEdit, Outcome, SecretHistory, Source, declare},
    filter::selection::Selection,
    resources::{Identity, Kind, Problem, READY, Reason, SecretRef, Spec, Status},
    seal::{LocalService, SecretValue},
    store::subscriptions::Stored,
    text,
};

/// Failures are reported under a field manager of their own, and only in `Ready`. The operator's own manager then still
/// shows which generation was applied last and when, which `failover` needs once the database is back.
const FAILURE_MANAGER: &str = "outboxd-operator-failures";

pub async fn reconcile(operator: &Operator, kind: Kind, object: &DynamicObject) -> Result<(), Error> {
    let identity = &cluster::identity_of(kind, object);
    let Err(error) = sync(operator, identity, object).await else {
        lock(&operator.failures).remove(identity);
        return Ok(());
    };
    let failures = *lock(&operator.failures).entry(identity.clone()).and_modify(|count| *count += 1).or_insert(1);
    if failures >= FAILURES_TO_REPORT {
        write_status(operator, identity, object, Some(sync_failing(&error)), Status::default()).await?;
    }
    Err(error)
}

async fn sync(operator: &Operator, identity: &Identity, object: &DynamicObject) -> Result<(), Error> {
    let database = &operator.config.database.for_tenant(&identity.tenant());
    let other_owner = operator.other_owner(&mut database.connect().await?).await?;
    if let Some(owner) = other_owner {
        return write_status(operator, identity, object, Some(owned_elsewhere(&owner)), Status::default()).await;
    }
    let declaration = Declaration {
        identity,
        uid: object.uid().unwrap_or_default(),
        generation: object.metadata.generation.unwrap_or_default(),
        created_at: object.creation_timestamp().map_or_else(Timestamp::now, |time| time.0),
        spec: &object.data["spec"],
        annotations: object.annotations(),
    };
    // The lookups register again whatever the spec still refers to.
    operator.references.forget(identity);
    let (keyring, (uses_consent, uses_services)) = (operator.keys.borrow().clone(), Default::default());
    let resource = Resource { lookup: Lookup { operator, identity }, object, uses_consent, uses_services };
    let outcome = declare(database, &keyring, &resource, &declaration).await;
    // A consent or a Service may have gone between being looked up and being stored.
    if resource.uses_consent.into_inner() {
        operator.consents_used.notify_one();
    }
    if resource.uses_services.into_inner() {
        operator.service_checks.request(Scope::Subscription(identity.namespace.clone(), identity.name.clone()));
    }
    let Outcome { problem, mut status, selection, fingerprint } = outcome?;
    lock(&operator.fingerprints).insert(identity.clone(), fingerprint);
    if let Some(selection) = selection {
        status.hint = operator.hints.about(identity, &selection).await;
    }
    write_status(operator, identity, object, problem, status).await
}

/// A resource in its cluster.
struct Resource<'a> {
    lookup: Lookup<'a>,
    object: &'a DynamicObject,
    uses_consent: AtomicBool,
    uses_services: AtomicBool,
}

impl Environment for Resource<'_> {
    type Error = Error;

    async fn sources(&self, spec: &Spec) -> Result<(Vec<Source>, Option<Problem>), Error> {
        let (sources, problem) = self.lookup.sources(spec).await?;
        self.uses_consent.store(sources.iter().any(|source| source.consent.is_some()), Ordering::Relaxed);
        Ok((sources, problem))
    }

    async fn secrets(&self, spec: &Spec) -> Result<(Vec<(SecretRef, SecretValue)>, Option<Problem>), Error> {
        Ok(self.lookup.secret_values(spec).await?)
    }

    async fn generated_secret(&self, history: SecretHistory<'_>) -> Result<Result<GeneratedSecret, Problem>, Error> {
        Ok(generated_secret::ensure(&self.lookup, self.object, history).await?)
    }

    async fn services(&self, urls: &[Url]) -> Result<Vec<LocalService>, Error> {
        let services = self.lookup.services(urls).await?;
        self.uses_services.store(!services.is_empty(), Ordering::Relaxed);
        Ok(services)
    }

    async fn lost_edit(&self, stored: &Stored, wanted: &Selection) -> Result<Option<LostEdit>, Error> {
        failover::lost_edit(self.lookup.operator, self.lookup.identity, self.object, stored, wanted).await
    }

    fn report(&self, reason: &'static str, message: &str) {
        let Lookup { operator, identity } = self.lookup;
        operator.events.publish(identity, &self.object.uid().unwrap_or_default(), EventType::Normal, reason, message);
    }
}

async fn write_status(
    operator: &Operator,
    identity: &Identity,
    object: &DynamicObject,
    problem: Option<Problem>,
    fields: Status,
) -> Result<(), Error> {
    let cluster = &operator.config.cluster;
    let generation = object.metadata.generation.unwrap_or_default();
    let Problem { reason, message } =
        problem.unwrap_or_else(|| Reason::Synced.because("events are routed by this generation"));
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
        let is_failure = reason == Reason::SyncFailing;
        let status = Status {
            observed_generation: Some(generation).filter(|_| !is_failure),
            conditions: vec![ready.clone()],
            delivery: None,
            ..fields.clone()
        };
        let was_ready = before.condition(READY).cloned();
        let others = if is_failure { Status::default() } else { before };
        if status == (Status { conditions: was_ready.clone().into_iter().collect(), ..others.without_delivery() }) {
            break;
        }
        let manager = if is_failure { FAILURE_MANAGER } else { MANAGER };
        match cluster.apply_status(manager, identity, &current.resource_version().unwrap_or_default(), &status).await {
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
