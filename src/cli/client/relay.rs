//! Implements `outboxd relay`, which publishes the rows of an application's outbox table through the HTTP API.

use anyhow::{Context, anyhow, bail, ensure};
use prometheus_client::registry::Registry;

use super::{CommandError, api::Api, output::print, target::Target};
use crate::{
    api::model::{COMPARE_DATA, PublishQuery, Published},
    cli::process::{self, TelemetryArgs},
    relay::{
        self, Columns, Driver, Engine, Identifier, Layout, Metrics, MysqlTable, PostgresTable, Publisher, Receipt,
        Relay, SqliteTable, Table,
    },
    resources::Span,
    telemetry::{self, Readiness},
};

#[derive(clap::Args)]
#[command(after_help = "The database comes from DATABASE_URL: postgres://…, mysql://…, mariadb://… or sqlite:FILE.")]
pub struct Args {
    /// Print the SQL that makes the tables, and exit [default: for DATABASE_URL]
    #[arg(long, value_name = "DATABASE", num_args = 0..=1)]
    print_schema: Option<Option<Engine>>,

    /// The outbox table, after its schema if need be. Bad rows are moved to <TABLE>_rejected
    #[arg(long, env = "OUTBOXD_TABLE", default_value = "outbox_events")]
    table: Identifier,

    /// The table's layout
    #[arg(long, env = "OUTBOXD_COLUMNS", default_value = "outboxd")]
    columns: Columns,

    /// The column to publish in the order of [default: seq; for debezium, as near to the order of insertion as is known]
    #[arg(long, env = "OUTBOXD_ORDER_BY", value_name = "COLUMN")]
    order_by: Option<Identifier>,

    /// The longest wait between looks at an empty table
    #[arg(long, env = "OUTBOXD_POLL_INTERVAL", value_name = "DURATION", default_value = "200ms")]
    poll_interval: Span,

    #[command(flatten)]
    telemetry: TelemetryArgs,

    #[command(flatten)]
    target: Target,
}

impl Publisher for Api {
    async fn publish(&self, batch: String, deliver_after: Option<String>) -> Result<Receipt, relay::PublishError> {
        let request = self.publish_request(&PublishQuery { deliver_after, ..PublishQuery::default() }, batch);
        match self.call::<Published>(request.header(COMPARE_DATA, "true")).await {
            Ok(answer) => Ok(Receipt { events: answer.value.ids.len(), compared_data: answer.value.compared_data }),
            Err(error) => Err(match error.downcast() {
                Ok(CommandError::Unacceptable { conflicts, .. }) if !conflicts.is_empty() => {
                    relay::PublishError::IdsTaken(conflicts)
                }
                Ok(CommandError::Unacceptable { why, .. }) => relay::PublishError::InvalidEvents(why),
                Ok(other) => relay::PublishError::Transient(other.into()),
                Err(other) => relay::PublishError::Transient(other),
            }),
        }
    }
}

impl Args {
    fn layout(&self) -> Layout {
        Layout { table: self.table.clone(), columns: self.columns, order_by: self.order_by.clone() }
    }
}

fn database_url() -> anyhow::Result<(Engine, String)> {
    let hint = "set DATABASE_URL to the application's database: postgres://…, mysql://…, mariadb://… or sqlite:FILE";
    let url = std::env::var("DATABASE_URL").ok().context(hint)?.trim().to_owned();
    let engine = match url.split(':').next().unwrap_or_default() {
        "postgres" | "postgresql" => Engine::Postgres,
        "mysql" | "mariadb" => Engine::Mysql,
        "sqlite" => Engine::Sqlite,
        _ => bail!("DATABASE_URL must start with postgres://, mysql://, mariadb:// or sqlite:"),
    };
    Ok((engine, url))
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if let Some(engine) = args.print_schema {
        let engine = engine.map_or_else(|| database_url().map(|(engine, _)| engine), Ok);
        let engine =
            engine.map_err(|error| anyhow!("name postgres, mysql or sqlite after --print-schema, or {error}"))?;
        print(&relay::schema(engine, &args.layout()));
        return Ok(());
    }
    ensure!(args.target.namespace.is_some(), "name the namespace to publish to, with --namespace or OUTBOXD_NAMESPACE");
    let (engine, url) = database_url()?;
    telemetry::start_logging(args.telemetry.log_level);
    let unreadable = |error: sqlx::Error| {
        anyhow!("DATABASE_URL cannot be read ({error}); percent-encode special characters in the password")
    };
    match engine {
        Engine::Postgres => relay::<PostgresTable>(args, process::postgres_settings(&url, "outboxd-relay")?).await,
        Engine::Mysql => relay::<MysqlTable>(args, url.parse().map_err(unreadable)?).await,
        Engine::Sqlite => relay::<SqliteTable>(args, url.parse().map_err(unreadable)?).await,
    }
}

async fn relay<D: Driver>(args: Args, options: D::Options) -> anyhow::Result<()> {
    let (stop, readiness, mut registry) = (process::stop_on_signal()?, Readiness::starting(), Registry::default());
    let relay = Relay {
        table: Table::<D>::new(args.layout(), options),
        publisher: Api::connect(&args.target).await?,
        namespace: args.target.namespace().await,
        poll_interval: args.poll_interval.0,
        metrics: Metrics::register(&mut registry),
        readiness: readiness.clone(),
    };
    args.telemetry.serve_probes(&readiness, registry).await?;
    // The relay can be cancelled at any point without a graceful shutdown, because it has to survive a crash there too.
    stop.run_until_cancelled(relay.run()).await;
    Ok(())
}
