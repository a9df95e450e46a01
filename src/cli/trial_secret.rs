//! Implements `outboxd trial-secret`, which creates the Secret of the chart's trial database unless it exists.

use tracing::level_filters::LevelFilter;

use super::process::ClusterArgs;
use crate::{cluster::install_secrets, runtime::retrier::Retrier, telemetry};

#[derive(clap::Args)]
pub struct Args {
    /// The Secret's name. It gets the keys `password` and `uri`, for the user and database `outboxd`
    name: String,

    /// The database's host name
    #[arg(long, env = "OUTBOXD_HOST")]
    host: String,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    telemetry::start_logging(LevelFilter::INFO);
    let cluster = args.cluster.connect().await?;
    let password = hex::encode(rand::random::<[u8; 24]>());
    let uri = format!("postgresql://outboxd:{password}@{}:5432/outboxd", args.host);
    let data = [("password", password.as_str()), ("uri", uri.as_str())];
    Retrier::new("create the Secret").until_ok(|| install_secrets::get_or_create(&cluster, &args.name, &data)).await;
    Ok(())
}
