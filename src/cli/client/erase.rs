//! Implements `outboxd erase` with flags that select events.

use anyhow::ensure;
use reqwest::Method;

use super::{
    api::{Answer, Api},
    output::{Output, bound_flag},
    target::Target,
};
use crate::api::model::{EraseQuery, Erased};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    pub query: EraseQuery,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    target: Target,
}

impl Args {
    pub fn selects_events(&self) -> bool {
        self.query.attributes().iter().any(|(_, value)| value.is_some())
    }
}

/// Without `yes` it only counts, and fails with what to add. `namespace` takes precedence over the target's.
pub async fn run(Args { query, output, mut target }: Args, namespace: Option<String>, yes: bool) -> anyhow::Result<()> {
    target.namespace = namespace.or(target.namespace);
    let (api, sent) = (Api::connect(&target).await?, EraseQuery { dry_run: query.dry_run || !yes, ..query.clone() });
    let Answer::<Erased> { value, json } = api.call(api.request(Method::DELETE, &["events"]).query(&sent)).await?;
    let Erased { erased, deliveries, undelivered, notices, bound } = value;
    let counts = format!(
        "in {}: events {erased}, deliveries {deliveries} (undelivered {undelivered}), failure notices {notices}",
        api.namespace.unwrap_or_default()
    );
    ensure!(yes || query.dry_run, "this removes for good {counts}; add --yes --bound {bound} to go on");
    output.show(&json, || {
        if query.dry_run { format!("would erase {counts}{}", bound_flag(bound)) } else { format!("erased {counts}") }
    })
}
