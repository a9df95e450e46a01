//! Reads whether one namespace shares its events with another, and applies a withdrawal.
//!
//! A withdrawal is applied here, straight in the database and without a reconcile, because a tenant can make its own
//! reconciles fail.

use std::{collections::HashMap, pin::pin, time::Duration};

use futures::StreamExt;
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::Namespace;
use kube::{
    Api, ResourceExt,
    api::{ObjectMeta, PartialObjectMeta},
    runtime::watcher::Event,
};
use tokio::sync::watch;

use super::{Error, Operator};
use crate::{
    cluster::{self, Cluster, call},
    declare::namespaces::{SHARE_WITH, names},
    resources::namespace_name,
    runtime::retrier::Retrier,
};

/// Changes are acted on at once. This interval only catches a database that has gone back to an earlier state.
const INTERVAL: Duration = Duration::from_secs(15);

/// The `SHARE_WITH` annotation of each namespace that has one.
type Lists = HashMap<String, String>;

/// If `source` shares its events with `reader`: the latest time at which it can have begun to.
pub async fn shared_since(cluster: &Cluster, source: &str, reader: &str) -> Result<Option<Timestamp>, cluster::Error> {
    if namespace_name(source).ok().as_deref() != Some(source) {
        return Ok(None);
    }
    let namespace = call(Api::<Namespace>::all(cluster.client.clone()).get_metadata_opt(source)).await?;
    let sharing = namespace.filter(|it| it.annotations().get(SHARE_WITH).is_some_and(|list| names(list, reader)));
    Ok(sharing.map(|namespace| annotated_by(&namespace.metadata).unwrap_or_else(Timestamp::now)))
}

/// The annotation has not changed since its field manager last wrote. That time is rounded down to the second.
fn annotated_by(metadata: &ObjectMeta) -> Option<Timestamp> {
    let owners = metadata.managed_fields.iter().flatten().filter(|entry| {
        let fields = entry.fields_v1.as_ref();
        fields.is_some_and(|fields| fields.0["f:metadata"]["f:annotations"].get(format!("f:{SHARE_WITH}")).is_some())
    });
    owners.filter_map(|entry| entry.time.as_ref()?.0.checked_add(SignedDuration::from_secs(1)).ok()).min()
}

pub async fn run(operator: &Operator) {
    let (sender, mut lists) = watch::channel(None);
    let enforce = async {
        let mut retrier = Retrier::new("apply withdrawn consents");
        loop {
            let (started, known) = (std::time::Instant::now(), lists.borrow_and_update().clone());
            if let Some(known) = known
                && let Err(error) = withdraw(operator, &known).await
            {
                retrier.wait_after(error).await;
                continue;
            }
            retrier.reset();
            // A pass reads every route, and each reconcile that uses a consent asks for one.
            tokio::time::sleep((started.elapsed() * 4).min(Duration::from_secs(1))).await;
            tokio::select! {
                _ = lists.changed() => {}
                () = operator.consents_used.notified() => {}
                () = tokio::time::sleep(INTERVAL) => {}
            }
        }
    };
    futures::future::join(follow(&operator.config.cluster, sender), enforce).await;
}

/// Keeps `lists` up to date. It is None until the first list of namespaces is complete.
async fn follow(cluster: &Cluster, lists: watch::Sender<Option<Lists>>) {
    let mut events = pin!(cluster::watch(Api::<PartialObjectMeta<Namespace>>::all(cluster.client.clone())));
    let mut listing = Lists::new();
    let list_of = |namespace: &PartialObjectMeta<Namespace>| namespace.annotations().get(SHARE_WITH).cloned();
    while let Some(event) = events.next().await {
        let (name, list) = match event {
            Event::Apply(namespace) => (namespace.name_any(), list_of(&namespace)),
            Event::Delete(namespace) => (namespace.name_any(), None),
            Event::Init => {
                listing.clear();
                continue;
            }
            Event::InitApply(namespace) => {
                listing.extend(list_of(&namespace).map(|list| (namespace.name_any(), list)));
                continue;
            }
            Event::InitDone => {
                lists.send_replace(Some(std::mem::take(&mut listing)));
                continue;
            }
        };
        lists.send_if_modified(|lists| {
            lists.as_mut().is_some_and(|lists| match list {
                Some(list) => lists.insert(name, list.clone()) != Some(list),
                None => lists.remove(&name).is_some(),
            })
        });
    }
}

async fn withdraw(operator: &Operator, lists: &Lists) -> Result<(), Error> {
    let config = &operator.config;
    let mut connection = config.database.connect().await?;
    if operator.other_owner(&mut connection).await?.is_some() {
        return Ok(());
    }
    for (reader, source) in connection.consents_relied_on().await? {
        let stands =
            config.global_namespaces.contains(&reader) || lists.get(&source).is_some_and(|it| names(it, &reader));
        // The watch may not yet have shown a consent that a reconcile has read, so the API server has the last word.
        if !stands && shared_since(&config.cluster, &source, &reader).await?.is_none() {
            connection.withdraw_consent(&reader, &source).await?;
            tracing::info!(source, reader, "a namespace no longer shares its events");
        }
    }
    Ok(())
}
