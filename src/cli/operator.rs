//! Implements `outboxd operator`, which reads the flags and starts the operator.

use prometheus_client::registry::Registry;

use super::{
    keys::{self, KeyArgs},
    process::{self, ServerArgs},
};
use crate::{
    operator::{self, Config, Metrics},
    telemetry::{self, Readiness},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    keys: KeyArgs,

    /// A Secret of the install namespace that has the same under `key`. It is created with a new key if it is missing
    #[arg(long, env = "OUTBOXD_SEALING_KEY_SECRET", value_name = "NAME", group = "keys")]
    sealing_key_secret: Option<String>,

    /// Do not migrate the database at start; wait for `outboxd migrate`
    #[arg(long, env = "OUTBOXD_NO_MIGRATE", value_parser = clap::builder::BoolishValueParser::new())]
    no_migrate: bool,

    /// Namespaces whose subscriptions may read every namespace's events
    #[arg(long, env = "OUTBOXD_GLOBAL_NAMESPACE", value_name = "NAMESPACE", value_delimiter = ',', value_parser = crate::resources::namespace_name)]
    global_namespace: Vec<String>,

    /// Take over a database from the install that owns it now, which the log and each resource's status name
    #[arg(long, env = "OUTBOXD_ADOPT_DATABASE", value_name = "OWNER")]
    adopt_database: Option<String>,

    #[command(flatten)]
    server: ServerArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    telemetry::start_logging(args.server.telemetry.log_level);
    let stop = process::stop_on_signal()?;
    let config = Config {
        name: process::name(),
        database: process::database("outboxd-operator", 4)?,
        cluster: args.server.cluster().await?,
        migrates: !args.no_migrate,
        adopt_from: args.adopt_database,
        global_namespaces: args.global_namespace,
        readiness: Readiness::starting(),
    };
    let mut registry = Registry::default();
    let metrics = Metrics::register(&mut registry);
    args.server.telemetry.serve_probes(&config.readiness, registry).await?;
    let keys = match args.sealing_key_secret {
        Some(name) => stop.run_until_cancelled(keys::from_secret(config.cluster.clone(), name)).await,
        None => Some(args.keys.load().await?),
    };
    if let Some(keys) = keys {
        operator::run(config, keys, metrics, stop).await;
    }
    Ok(())
}
