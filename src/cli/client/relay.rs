//! `outboxd relay`

use anyhow::{Context, ensure};
use prometheus_client::registry::Registry;

use super::{Failure, api::Api, output::print, target::Target};
use crate::{
    api::model::PublishQuery,
    cli::process::{self, TelemetryArgs},
    relay::{self, Columns, Engine, Identifier, Layout, Metrics, Publisher, Relay, Source, Table},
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
    async fn publish(&self, batch: String, deliver_after: Option<String>) -> Result<usize, relay::Refusal> {
        let published = self.publish(&PublishQuery { deliver_after, ..PublishQuery::default() }, batch).await;
        published.map(|published| published.ids.len()).map_err(|error| match error.downcast() {
            Ok(Failure::Unacceptable(why)) => relay::Refusal::OfTheEvents(why),
            Ok(other) => relay::Refusal::ForNow(other.into()),
            Err(other) => relay::Refusal::ForNow(other),
        })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let source = || {
        let hint =
            "set DATABASE_URL to the application's database: postgres://…, mysql://…, mariadb://… or sqlite:FILE";
        Source::parse(&std::env::var("DATABASE_URL").ok().context(hint)?)
    };
    let layout =
        |engine| Layout { engine, table: args.table.clone(), columns: args.columns, order_by: args.order_by.clone() };
    if let Some(engine) = args.print_schema {
        let engine = engine.map_or_else(|| source().map(|source| source.engine()), Ok);
        print(
            &layout(
                engine.map_err(|error| {
                    anyhow::anyhow!("name postgres, mysql or sqlite after --print-schema, or {error}")
                })?,
            )
            .schema(),
        );
        return Ok(());
    }
    ensure!(args.target.namespace.is_some(), "name the namespace to publish to, with --namespace or OUTBOXD_NAMESPACE");
    let source = source()?;
    telemetry::start_logging(args.telemetry.log_level);
    let (stop, readiness, mut registry) = (process::stop_on_signal()?, Readiness::starting(), Registry::default());
    let relay = Relay {
        table: Table::new(layout(source.engine()), source),
        publisher: Api::connect(&args.target).await?,
        namespace: args.target.namespace().await,
        poll_interval: args.poll_interval.0,
        metrics: Metrics::register(&mut registry),
        readiness: readiness.clone(),
    };
    args.telemetry.serve_probes(&readiness, registry).await?;
    // Stopping anywhere is as safe as a crash.
    stop.run_until_cancelled(relay.run()).await;
    Ok(())
}
