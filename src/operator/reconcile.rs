//! Declares one resource's subscription, and brings the operator's part of its status up to date.

use std::sync::Arc;

use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject, runtime::events::EventType};
use url::Url;

use super::{Error, MANAGER, Operator, failover, generated, lock, lookup::Lookup};
use crate::{
    cluster::{self, Install},
    declare::{Declaration, Environment, Outcome, SecretHistory, declare},
    filter::selection::Selection,
    resources::{Identity, Kind, Problem, READY, Reason, SecretRef, Spec, Status},
    seal::{LocalService, SecretValue},
    store::subscriptions::Stored,
    text,
};

pub async fn reconcile(operator: &Operator, kind: Kind, object: &DynamicObject) -> Result<(), Error> {
    let (identity, database) = (&cluster::identity_of(kind, object), &operator.config.database);
    let other_owner = operator.other_owner(&mut database.connect().await?).await?;
    if let Some(owner) = other_owner {
        let problem = Reason::DatabaseOwnedElsewhere.because(Install::why_not_ours(&owner));
        return write_status(operator, identity, object, Some(problem), Status::default()).await;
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
    let (keyring, resource) =
        (operator.keys.borrow().clone(), Resource { lookup: Lookup { operator, identity }, object });
    let Outcome { problem, mut status, selection, fingerprint } =
        declare(database, &keyring, &resource, &declaration).await?;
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
}

impl Environment for Resource<'_> {
    type Error = Error;

    async fn sources(&self, spec: &Spec) -> Result<(Vec<String>, Option<Problem>), Error> {
        Ok(self.lookup.sources(spec).await?)
    }

    async fn secrets(&self, spec: &Spec) -> Result<(Vec<(SecretRef, SecretValue)>, Option<Problem>), Error> {
        Ok(self.lookup.secret_values(spec).await?)
    }

    async fn generated_secret(&self, history: SecretHistory<'_>) -> Result<Result<SecretValue, Problem>, Error> {
        Ok(generated::ensure(&self.lookup, self.object, history).await?)
    }

    async fn services(&self, urls: &[Url]) -> Result<Vec<LocalService>, Error> {
        Ok(self.lookup.services(urls).await?)
    }

    async fn lost_edit_at(&self, stored: &Stored, wanted: &Selection) -> Result<Option<Timestamp>, Error> {
        failover::lost_edit_at(self.lookup.operator, self.lookup.identity, self.object, stored, wanted).await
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
        let status =
            Status { observed_generation: Some(generation), conditions: vec![ready.clone()], ..fields.clone() };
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
