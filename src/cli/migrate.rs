//! Implements `outboxd migrate`, which creates or upgrades the `outbox` schema.

use std::time::{Duration, Instant};

use anyhow::bail;

use super::{client::output::print, process};
use crate::store::{Database, migrate::VERSION, schema_script};

/// How long the migration is retried while other transactions hold the locks that it needs.
const WAIT_FOR_LOCKS: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Args {
    /// Print the schema as one SQL statement, for an application's own migrations. It needs no database
    #[arg(long)]
    print: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if args.print {
        print(schema_script::script().trim_end());
        return Ok(());
    }
    crate::telemetry::start_logging(tracing::level_filters::LevelFilter::WARN);
    migrate(&process::database("outboxd-migrate", 1)?).await?;
    print(&format!("the outbox schema is at version {VERSION}"));
    Ok(())
}

pub async fn migrate(database: &Database) -> anyhow::Result<()> {
    let started = Instant::now();
    while let Err(error) = database.migrate().await {
        if error.is_missing_privilege() {
            bail!(
                "{error}. Connect as the role that is to own the schema `outbox`; it needs CREATE on the database, or the schema made for it"
            );
        } else if !error.is_contention() || started.elapsed() > WAIT_FOR_LOCKS {
            bail!("could not migrate: {error}");
        }
        eprintln!("another transaction holds a lock; trying again");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}
