//! Compares the database with the cluster, to apply deleted resources' deletion policies and to repair damaged rows.

use std::{collections::HashMap, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};

use super::{Error, Operator, lock};
use crate::{cluster, resources::READY, runtime::retrier::Retrier, store::subscriptions::Listed};

const BASE_INTERVAL: Duration = Duration::from_secs(5);

/// Returns the time between passes. A pass reads every row, so the interval grows with the number of subscriptions, up
/// to one minute.
fn interval_for(subscriptions: usize) -> Duration {
    BASE_INTERVAL * (1 + subscriptions / 200).min(12) as u32
}

pub async fn run(operator: &Operator) {
    operator.controllers.listed().await;
    let mut retrier = Retrier::new("compare the database with the cluster");
    let mut had_other_owner = false;
    loop {
        let started = std::time::Instant::now();
        if let Err(error) = run_once(operator, &mut had_other_owner).await {
            retrier.warn(error);
        }
        // Pause for as long as the pass took, up to `BASE_INTERVAL`. Every deletion asks for a pass and every pass
        // reads all rows, so a burst of deletions would otherwise run passes back to back.
        tokio::time::sleep(started.elapsed().min(BASE_INTERVAL)).await;
        let interval = interval_for(lock(&operator.fingerprints).len());
        tokio::time::timeout(interval, operator.audit_now.notified()).await.ok();
    }
}

/// Runs one pass. It requests a reconcile of each resource whose row is missing or was changed by someone else, or
/// whose `Ready` condition is out of date. It then cleans up after the rows that have no resource.
///
/// `had_other_owner` says whether another install owned the database in the previous pass. Every resource's status
/// reports that, so all are reconciled when it changes.
async fn run_once(operator: &Operator, had_other_owner: &mut bool) -> Result<(), Error> {
    let mut connection = operator.config.database.connect().await?;
    let has_other_owner = operator.other_owner(&mut connection).await?.is_some();
    if std::mem::replace(had_other_owner, has_other_owner) != has_other_owner {
        operator.controllers.reconcile_all();
    }
    if has_other_owner {
        return Ok(());
    }
    let mut rows: HashMap<_, _> =
        connection.list_subscriptions().await?.into_iter().map(|row| (row.identity.clone(), row)).collect();
    drop(connection);

    for (identity, object) in operator.controllers.all() {
        let row = rows.remove(&identity);
        // A resource without a fingerprint has not completed its first reconcile in this term, so it cannot be
        // compared.
        let Some(expected_fingerprint) = lock(&operator.fingerprints).get(&identity).copied() else { continue };
        let is_status_current = cluster::status_of(&object)
            .condition(READY)
            .is_some_and(|ready| ready.observed_generation == object.metadata.generation);
        if row.is_none_or(|row| row.fingerprint != expected_fingerprint) || !is_status_current {
            operator.controllers.reconcile(&identity);
        }
    }
    let orphans = rows.into_values().filter(|row| operator.config.cluster.watches(&row.identity.namespace));
    stream::iter(orphans).map(Ok).try_for_each_concurrent(4, |row| clean_up_if_deleted(operator, row)).await
}

/// If the row's resource is deleted, drops the operator's in-memory state for it and applies its deletion policy.
async fn clean_up_if_deleted(operator: &Operator, row: Listed) -> Result<(), Error> {
    // The watch's cache can be out of date, so ask the API server whether the resource is really gone.
    if operator.config.cluster.get(&row.identity).await?.is_some() {
        return Ok(());
    }
    operator.references.forget(&row.identity);
    operator.hints.forget(&row.identity);
    lock(&operator.fingerprints).remove(&row.identity);
    lock(&operator.failures).remove(&row.identity);
    if let Some(policy) =
        operator.config.database.connect().await?.apply_deletion_policy(&row.identity, row.uid.as_deref()).await?
    {
        tracing::info!(subscription = %row.identity, ?policy, "the resource is deleted");
    }
    Ok(())
}
