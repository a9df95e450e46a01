//! Compares the database with the cluster: sweeps the rows of deleted resources, and has damaged rows repaired.

use std::{collections::HashMap, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};

use super::{Error, Operator, lock};
use crate::{cluster, resources::READY, runtime::retrier::Patience, store::subscriptions::Listed};

const INTERVAL: Duration = Duration::from_secs(5);

/// A pass reads every row, so with many it comes less often, and at least once a minute.
fn interval_for(subscriptions: usize) -> Duration {
    INTERVAL * (1 + subscriptions / 200).min(12) as u32
}

pub async fn run(operator: &Operator) {
    operator.controllers.listed().await;
    let mut patience = Patience::with("compare the database with the cluster");
    let mut had_rival = false;
    loop {
        let started = std::time::Instant::now();
        if let Err(error) = run_once(operator, &mut had_rival).await {
            patience.warn(error);
        }
        // Deletions come in bursts, and each pass reads every row.
        tokio::time::sleep(started.elapsed().min(INTERVAL)).await;
        let interval = interval_for(lock(&operator.fingerprints).len());
        tokio::time::timeout(interval, operator.audit_now.notified()).await.ok();
    }
}

async fn run_once(operator: &Operator, had_rival: &mut bool) -> Result<(), Error> {
    let mut connection = operator.config.database.connect().await?;
    let has_rival = operator.rival(&mut connection).await?.is_some();
    if std::mem::replace(had_rival, has_rival) != has_rival {
        operator.controllers.reconcile_all();
    }
    if has_rival {
        return Ok(());
    }
    let mut rows: HashMap<_, _> =
        connection.list_subscriptions().await?.into_iter().map(|row| (row.identity.clone(), row)).collect();
    drop(connection);

    for (identity, object) in operator.controllers.all() {
        let row = rows.remove(&identity);
        let Some(expected) = lock(&operator.fingerprints).get(&identity).copied() else { continue };
        let is_answered = cluster::status_of(&object)
            .condition(READY)
            .is_some_and(|ready| ready.observed_generation == object.metadata.generation);
        if row.is_none_or(|row| row.fingerprint != expected) || !is_answered {
            operator.controllers.reconcile(&identity);
        }
    }
    let orphans = rows.into_values().filter(|row| operator.config.cluster.watches(&row.identity.namespace));
    stream::iter(orphans).map(Ok).try_for_each_concurrent(4, |row| sweep(operator, row)).await
}

async fn sweep(operator: &Operator, row: Listed) -> Result<(), Error> {
    // The watch can be behind, so only the API server's own word counts.
    if operator.config.cluster.get(&row.identity).await?.is_some() {
        return Ok(());
    }
    operator.references.forget(&row.identity);
    operator.hints.forget(&row.identity);
    lock(&operator.fingerprints).remove(&row.identity);
    if let Some(policy) = operator.config.database.connect().await?.let_go(&row.identity, row.uid.as_deref()).await? {
        tracing::info!(subscription = %row.identity, ?policy, "the resource is deleted");
    }
    Ok(())
}
