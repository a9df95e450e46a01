//! Keeps the Services in each subscription's sealed settings true to the cluster.
//!
//! A sealed Service lets a subscription reach private addresses. That must end when the Service changes, even if the
//! subscription's reconciles fail, or its resource is deleted and its backlog is draining. So this works from the
//! database's rows alone.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::Service;

use super::{Error, Operator, lookup, service_checks::Scope};
use crate::{
    runtime::retrier::Retrier,
    seal::Settings,
    sink,
    store::{Database, subscriptions::Sealed},
};

/// The Services that one pass has fetched, by namespace and name.
type Fetched = HashMap<String, HashMap<String, Option<Service>>>;

pub async fn run(operator: &Operator) {
    let (checks, mut retrier) = (&operator.service_checks, Retrier::new("check subscriptions' Services"));
    loop {
        let (wanted, mut fetched, mut failure) = (checks.next().await, Fetched::new(), None);
        let started = std::time::Instant::now();
        for scope in wanted {
            if let Err(error) = check(operator, &scope, &mut fetched).await {
                checks.request(scope);
                failure = Some(error);
            }
        }
        match failure {
            Some(error) => retrier.wait_after(error).await,
            None => retrier.reset(),
        }
        // Services that change without pause must not keep the operator busy.
        tokio::time::sleep(started.elapsed()).await;
    }
}

async fn check(operator: &Operator, scope: &Scope, fetched: &mut Fetched) -> Result<(), Error> {
    let (namespace, name) = match scope {
        Scope::All => (None, None),
        Scope::Namespace(namespace) => (Some(&**namespace), None),
        Scope::Subscription(namespace, name) => (Some(&**namespace), Some(&**name)),
    };
    let mut connection = operator.config.database.connect().await?;
    if operator.other_owner(&mut connection).await?.is_some() {
        return Ok(());
    }
    let (database, mut after) = (operator.config.database.in_epoch(connection.epoch()), 0);
    drop(connection);
    loop {
        let rows = database.connect().await?.sealed_after(after, namespace, name).await?;
        let Some(last) = rows.last() else { return Ok(()) };
        after = last.id;
        for row in rows.iter().filter(|row| operator.config.cluster.watches(&row.identity.namespace)) {
            update(operator, &database, row, fetched).await?;
        }
    }
}

async fn update(operator: &Operator, database: &Database, row: &Sealed, fetched: &mut Fetched) -> Result<(), Error> {
    let (cluster, namespace, keyring) =
        (&operator.config.cluster, &row.identity.namespace, operator.keys.borrow().clone());
    let Ok(settings) = keyring.unseal(&row.identity, &row.sealed).map(|unsealed| unsealed.settings) else {
        return Ok(());
    };
    // Granting access to a live resource is left to its reconcile.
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
    // What this pass has fetched may be older than what a reconcile has stored meanwhile, so the row is checked again.
    operator.service_checks.request(Scope::Subscription(namespace.clone(), row.identity.name.clone()));
    Ok(())
}
