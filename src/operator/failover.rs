//! Notices when the database has failed over or been restored, and has it brought up to date with the cluster at once.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{ResourceExt, api::DynamicObject};

use super::{Error, MANAGER, Operator, prepare, service_checks::Scope};
use crate::{
    cluster,
    declare::LostEdit,
    filter::selection::Selection,
    resources::{Identity, READY, Reason},
    runtime::retrier::Retrier,
    store::{self, subscriptions::Stored},
};

const INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(operator: &Operator) {
    let database = &operator.config.database;
    let (mut epoch, mut retrier) = (database.epoch(), Retrier::new("reach the database"));
    loop {
        tokio::time::timeout(INTERVAL, database.epoch_ends(epoch)).await.ok();
        if std::mem::replace(&mut epoch, database.epoch()) != epoch {
            tracing::info!("the database has been restarted, failed over or restored; comparing it with the cluster");
            operator.audit_now.notify_one();
            operator.consents_used.notify_one();
            operator.service_checks.request(Scope::All);
        }
        match async { database.connect().await?.owner().await }.await {
            // The database is a copy from before an upgrade, so migrate it. A schema with no owner is left alone,
            // because it may have been dropped on purpose or be only half restored.
            Err(store::Error::NotMigrated) if matches!(database.owner_before_migration().await, Ok(Some(_))) => {
                prepare(&operator.config).await.map_err(|error| retrier.warn(error)).ok();
            }
            Err(error) => retrier.warn(error),
            Ok(_) => {}
        }
    }
}

/// Detects a filter edit that the status reported but that the database has since lost in a failover or a restore, and
/// returns when it was reported. Ready promised that the filter applies to every event from that time on, so routing
/// must go back to it. `wanted` is the filter that is about to be stored.
pub async fn lost_edit(
    operator: &Operator,
    identity: &Identity,
    object: &DynamicObject,
    stored: &Stored,
    wanted: &Selection,
) -> Result<Option<LostEdit>, Error> {
    if !is_status_ahead(object, stored, wanted) {
        return Ok(None);
    }
    // Fetch the resource from the API server. The cached copy may be out of date, and it lacks `managedFields`, which
    // records when each manager last wrote.
    let object = operator.config.cluster.get(identity).await?.filter(|object| is_status_ahead(object, stored, wanted));
    let Some(object) = object else { return Ok(None) };
    let write = object.managed_fields().iter().find(|write| write.manager.as_deref() == Some(MANAGER));
    let Some(Time(reported_at)) = write.and_then(|write| write.time.clone()) else { return Ok(None) };
    let status = cluster::status_of(&object);
    // `SyncFailing` may have replaced the reported condition. If that changed the condition's status, it was True.
    let was_ready =
        status.condition(READY).is_some_and(|it| it.status == "True" || it.last_transition_time.0 > reported_at);
    let had_all_sources = was_ready && status.observed_generation == object.metadata.generation;
    Ok(Some(LostEdit { reported_at, had_all_sources }))
}

fn is_status_ahead(object: &DynamicObject, stored: &Stored, wanted: &Selection) -> bool {
    let status = cluster::status_of(object);
    let Some((row, ready)) = stored.row.as_ref().zip(status.condition(READY)) else { return false };
    let says = |reason: Reason| ready.reason == format!("{reason:?}");
    // When another namespace starts sharing its events, the filter changes but the generation does not, so the
    // namespaces are compared too.
    let lacks_namespace =
        |had: &Selection| wanted.namespaces.iter().any(|namespace| !had.namespaces.contains(namespace));
    let has_lost_consent = (says(Reason::Synced) || says(Reason::SyncFailing))
        && status.observed_generation == object.metadata.generation
        && stored.selection.as_ref().is_some_and(lacks_namespace);
    let has_lost_spec = !says(Reason::DatabaseOwnedElsewhere) && status.observed_generation > Some(row.generation);
    object.uid().as_ref() == Some(&row.uid) && (has_lost_spec || has_lost_consent)
}
