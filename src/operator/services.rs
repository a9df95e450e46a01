//! Keeps the list of Services in each subscription's sealed settings up to date with the cluster.
//!
//! A Service in that list lets the subscription send to the Service's private addresses. That access must end when the
//! Service changes, even if the subscription's reconciles fail, or its resource is deleted and its backlog is draining.
//! This module therefore works from the database's rows, and does not depend on a reconcile.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::Service;

use super::{Error, Operator, lookup, service_checks::Scope};
use crate::{
    runtime::retrier::Retrier,
    seal::Settings,
    sink,
    store::{Database, subscriptions::Sealed},
};

/// The Services that one pass has fetched, by namespace and name. `None` means that the Service does not exist.
type FetchedServices = HashMap<String, HashMap<String, Option<Service>>>;

/// Runs the checks that are requested through `ServiceChecks`, forever. A check that fails is queued again.
pub async fn run(operator: &Operator) {
    let (checks, mut retrier) = (&operator.service_checks, Retrier::new("check subscriptions' Services"));
    loop {
        let (scopes, mut fetched, mut failure) = (checks.next().await, FetchedServices::new(), None);
        let started = std::time::Instant::now();
        for scope in scopes {
            if let Err(error) = check_scope(operator, &scope, &mut fetched).await {
                checks.request(scope);
                failure = Some(error);
            }
        }
        match failure {
            Some(error) => retrier.wait_after(error).await,
            None => retrier.reset(),
        }
        // Pause for as long as the pass took, so that constantly changing Services cannot keep the operator busy.
        tokio::time::sleep(started.elapsed()).await;
    }
}

/// Updates every subscription in `scope`, reading the rows a page at a time.
async fn check_scope(operator: &Operator, scope: &Scope, fetched: &mut FetchedServices) -> Result<(), Error> {
    let (namespace, name) = match scope {
        Scope::All => (None, None),
        Scope::Namespace(namespace) => (Some(&**namespace), None),
        Scope::Subscription(namespace, name) => (Some(&**namespace), Some(&**name)),
    };
    let mut connection = operator.config.database.connect().await?;
    if operator.other_owner(&mut connection).await?.is_some() {
        return Ok(());
    }
    let (database, mut after_id) = (operator.config.database.in_epoch(connection.epoch()), 0);
    drop(connection);
    loop {
        let rows = database.connect().await?.sealed_after(after_id, namespace, name).await?;
        let Some(last) = rows.last() else { return Ok(()) };
        after_id = last.id;
        for row in rows.iter().filter(|row| operator.config.cluster.watches(&row.identity.namespace)) {
            update_row(operator, &database, row, fetched).await?;
        }
    }
}

/// Looks up the Services that one subscription's URLs name, and seals its settings again if they have changed. Settings
/// that cannot be decrypted are skipped.
async fn update_row(
    operator: &Operator,
    database: &Database,
    row: &Sealed,
    fetched: &mut FetchedServices,
) -> Result<(), Error> {
    let (cluster, namespace, keyring) =
        (&operator.config.cluster, &row.identity.namespace, operator.keys.borrow().clone());
    let Ok(settings) = keyring.unseal::<Settings>(&row.identity, &row.sealed).map(|unsealed| unsealed.settings) else {
        return Ok(());
    };
    // This subscription has no access that could be withdrawn. Its resource still exists, so any new access is granted
    // by its reconcile.
    if settings.services.is_empty() && !row.is_deleted {
        return Ok(());
    }
    let fetched = fetched.entry(namespace.clone()).or_default();
    let services = lookup::local_services(cluster, namespace, &sink::urls(&settings), fetched).await?;
    if services == settings.services {
        return Ok(());
    }
    let sealed = keyring.seal(&row.identity, &Settings { services, ..settings });
    if database.connect().await?.replace_sealed(row, &sealed).await? {
        tracing::info!(subscription = %row.identity, "a Service that it sends to has changed");
    }
    // The Services that this pass fetched may be older than those that a concurrent reconcile stored, so the row is
    // checked again.
    operator.service_checks.request(Scope::Subscription(namespace.clone(), row.identity.name.clone()));
    Ok(())
}
