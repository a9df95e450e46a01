//! The part of `outboxd status` that shows the WebhookSources.

use kube::{Api, CustomResourceExt, ResourceExt, api::DynamicObject};
use serde::Deserialize;

use super::{
    output::{Output, age, red},
    target::Scope,
};
use crate::{
    api::model::SourceRow,
    cluster,
    resources::{ACCEPTING, SourceName, SourceStatus, WebhookSource},
    text,
};

/// Builds the rows from the Kubernetes resources, which are all that there is when no dispatcher answers.
pub async fn from_resources(scope: &Scope) -> anyhow::Result<Vec<SourceRow>> {
    let (client, resource) = (scope.target.client().await?, WebhookSource::api_resource());
    let api: Api<DynamicObject> = match scope.all_namespaces {
        true => Api::all_with(client, &resource),
        false => Api::namespaced_with(client, &scope.target.namespace().await, &resource),
    };
    Ok(cluster::call(api.list(&Default::default())).await?.items.iter().map(row).collect())
}

fn row(object: &DynamicObject) -> SourceRow {
    let name = SourceName { namespace: object.namespace().unwrap_or_default(), name: object.name_any() };
    let status = SourceStatus::deserialize(&object.data["status"]).unwrap_or_default();
    let accepting = status.conditions.iter().find(|condition| condition.type_ == ACCEPTING);
    let unseen = "the operator has not looked at it; is it running, and watching this namespace?";
    SourceRow {
        path: name.path(),
        namespace: name.namespace,
        name: name.name,
        provider: object.data["spec"]["provider"].as_str().unwrap_or_default().to_owned(),
        state: accepting.map_or("NotReady", |it| &it.reason).to_owned(),
        message: accepting.map_or(unseen, |it| &it.message).to_owned(),
        needs_attention: accepting.is_none_or(|it| it.status != "True"),
        accepted: status.accepted.unwrap_or_default(),
        refused: status.refused.unwrap_or_default(),
        last_accepted_at: status.last_accepted_time.map(|time| time.0),
        url: status.url,
    }
}

/// Lets each resource that is not Ready override the API's row, since the database does not know all reasons for that. If
/// the API has no row for it, one is added if `may_add`.
pub fn merge(rows: &mut Vec<SourceRow>, from_resources: Vec<SourceRow>, may_add: bool) {
    for resource in from_resources.into_iter().filter(|row| row.state == "NotReady") {
        match rows.iter_mut().find(|row| row.path == resource.path) {
            Some(row) => (row.state, row.message, row.needs_attention) = (resource.state, resource.message, true),
            None if may_add => rows.push(resource),
            None => {}
        }
    }
}

/// Formats the table, and a message for each source that needs attention. Those must come first in `rows`.
pub fn format(rows: &[SourceRow], output: Output, with_namespace: bool) -> Vec<String> {
    let name = |row: &SourceRow| match with_namespace {
        true => format!("{} whsrc/{}", row.namespace, row.name),
        false => format!("whsrc/{}", row.name),
    };
    let cells = rows.iter().map(|row| {
        let [accepted, refused] = [row.accepted, row.refused].map(|count| count.to_string());
        let address = row.url.clone().unwrap_or_else(|| row.path.clone());
        [name(row), row.state.clone(), row.provider.clone(), accepted, refused, age(row.last_accepted_at), address]
    });
    let table =
        output.table(["SOURCE", "STATE", "PROVIDER", "ACCEPTED", "REFUSED", "LAST ACCEPTED", "ADDRESS"], 1, cells);
    let troubled: Vec<_> = rows.iter().filter(|row| row.needs_attention).collect();
    let lines = table.lines().enumerate().map(|(index, line)| match (1..=troubled.len()).contains(&index) {
        true => red(line),
        false => line.to_owned(),
    });
    lines.chain(troubled.iter().map(|row| format!("\n{}: {}", name(row), text::line(&row.message, 2048)))).collect()
}
