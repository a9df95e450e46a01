//! Implements `outboxd erase`. Some events are erased through the API, and a whole namespace straight in the database.

use anyhow::{bail, ensure};

use super::{client, process};

#[derive(clap::Args)]
pub struct Args {
    /// The namespace. With no flag that selects events, all that it has stored is erased, through DATABASE_URL. Delete
    /// its resources first then, or the operator writes their rows again
    #[arg(value_name = "NAMESPACE", value_parser = crate::resources::namespace_name)]
    whole_namespace: Option<String>,

    /// Confirm that undelivered events are lost too
    #[arg(long, env = "OUTBOXD_YES")]
    yes: bool,

    #[command(flatten)]
    events: client::erase::Args,
}

pub async fn run(Args { whole_namespace, yes, events }: Args) -> anyhow::Result<()> {
    if events.selects_events() {
        return client::erase::run(events, whole_namespace, yes).await;
    }
    let Some(namespace) = whole_namespace.filter(|_| !events.query.dry_run && events.query.bound.is_none()) else {
        bail!(
            "say which events with --subject, --source, --id or --customer; or erase a whole namespace with `erase NAMESPACE --yes`"
        );
    };
    ensure!(
        yes,
        "this removes every event and delivery of the namespace {namespace} for good, undelivered ones too; add --yes to go on"
    );
    crate::telemetry::start_logging(tracing::level_filters::LevelFilter::WARN);
    let database = process::database("outboxd-erase", 1)?;
    let (subscriptions, events) = database.connect().await?.erase(&namespace).await?;
    client::output::print(&format!("erased the namespace {namespace}: events {events}, subscriptions {subscriptions}"));
    Ok(())
}
