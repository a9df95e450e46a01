//! Implements `outboxd erase`, which removes everything that a namespace has stored in the database.

use anyhow::ensure;

use super::process;

#[derive(clap::Args)]
pub struct Args {
    /// The namespace to erase. Delete its resources first, or the operator writes their rows again
    #[arg(value_parser = crate::resources::namespace_name)]
    namespace: String,

    /// Confirm that undelivered events are lost too
    #[arg(long, env = "OUTBOXD_YES")]
    yes: bool,
}

pub async fn run(Args { namespace, yes }: Args) -> anyhow::Result<()> {
    ensure!(
        yes,
        "this removes every event and delivery of the namespace {namespace} for good, undelivered ones too; add --yes to go on"
    );
    crate::telemetry::start_logging(tracing::level_filters::LevelFilter::WARN);
    let database = process::database("outboxd-erase", 1)?;
    let (subscriptions, events) = database.connect().await?.erase(&namespace).await?;
    println!("erased the namespace {namespace}: events {events}, subscriptions {subscriptions}");
    Ok(())
}
