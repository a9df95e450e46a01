//! The part of `outboxd status` that shows the WebhookSources.

use kube::{CustomResourceExt, ResourceExt, api::DynamicObject};
use serde::Deserialize;

use super::{
    output::{Output, age, with_red_rows},
    target::Scope,
};
use crate::{
    api::model::SourceRow,
    cluster,
    resources::{ACCEPTING, SourceName, SourceStatus, WebhookSource},
    text,
};

/// The message for a source or a subscription whose status has no condition yet.
pub const NOT_LOOKED_AT: &str = "the operator has not looked at it; is it running, and watching this namespace?";

/// Builds the rows from the Kubernetes resources, which are all that there is when no dispatcher answers.
pub async fn from_resources(scope: &Scope) -> anyhow::Result<Vec<SourceRow>> {
    let api = scope.untyped(&WebhookSource::api_resource()).await?;
    Ok(cluster::call(api.list(&Default::default())).await?.items.iter().map(row).collect())
}

fn row(object: &DynamicObject) -> SourceRow {
    let name = SourceName { namespace: object.namespace().unwrap_or_default(), name: object.name_any() };
    let status = SourceStatus::deserialize(&object.data["status"]).unwrap_or_default();
    let accepting = status.conditions.iter().find(|condition| condition.type_ == ACCEPTING);
    SourceRow {
        path: name.path(),
        namespace: name.namespace,
        name: name.name,
        provider: object.data["spec"]["provider"].as_str().unwrap_or_default().to_owned(),
        state: accepting.map_or("NotReady", |it| &it.reason).to_owned(),
        message: accepting.map_or(NOT_LOOKED_AT, |it| &it.message).to_owned(),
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
pub fn format(rows: &[SourceRow], output: Output, with_namespace: bool) -> String {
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
    let remarks: String =
        troubled.iter().map(|row| format!("\n\n{}: {}", name(row), text::line(&row.message, 2048))).collect();
    with_red_rows(&table, troubled.len()) + &remarks
}
