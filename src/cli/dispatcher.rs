//! Implements `outboxd dispatcher`, which reads the flags and starts a dispatcher and, if asked, its listeners.

use std::{net::SocketAddr, path::PathBuf, sync::Arc};

use prometheus_client::registry::Registry;

use super::{
    delivery::{self, DeliveryArgs, Setup, api_url, listen},
    keys::KeyArgs,
    process::{self, ServerArgs},
};
use crate::{
    api::Host,
    cluster::NotReady,
    telemetry::{self, Readiness, traces::Traces},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    keys: KeyArgs,

    /// Serve the HTTP API and the console here, such as 0.0.0.0:8080
    #[arg(long, env = "OUTBOXD_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,

    /// Serve it over TLS, with this PEM certificate chain, which is read again when it is renewed
    #[arg(long, env = "OUTBOXD_TLS_CERT_FILE", value_name = "FILE", requires_all = ["tls_key_file", "listen"])]
    tls_cert_file: Option<PathBuf>,

    /// The certificate's PEM key
    #[arg(long, env = "OUTBOXD_TLS_KEY_FILE", value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,

    /// Serve what the internet may reach here, such as 0.0.0.0:8081: the WebhookSources, and the WebhookPortals' API and page
    #[arg(long, env = "OUTBOXD_PUBLIC_LISTEN", value_name = "ADDR")]
    public_listen: Option<SocketAddr>,

    /// How that listener is reached from outside, such as https://hooks.example.com
    #[arg(long, env = "OUTBOXD_PUBLIC_URL", value_name = "URL", requires = "public_listen", value_parser = public_url)]
    public_url: Option<String>,

    /// Serve the public listener over TLS, with this PEM certificate chain, which is read again when it is renewed
    #[arg(long, env = "OUTBOXD_PUBLIC_TLS_CERT_FILE", value_name = "FILE", requires_all = ["public_tls_key_file", "public_listen"])]
    public_tls_cert_file: Option<PathBuf>,

    /// That certificate's PEM key
    #[arg(long, env = "OUTBOXD_PUBLIC_TLS_KEY_FILE", value_name = "FILE", requires = "public_tls_cert_file")]
    public_tls_key_file: Option<PathBuf>,

    #[command(flatten)]
    delivery: DeliveryArgs,
    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    telemetry::start_logging(args.server.telemetry.log_level);
    delivery::with_traces(|traces| serve(args, traces))
}

async fn serve(args: Args, traces: Arc<Traces>) -> anyhow::Result<()> {
    let stop = process::stop_on_signal()?;
    let database = process::database("outboxd-dispatcher", args.delivery.database_connections)?;
    let cluster = args.server.cluster().await?;
    let (keys, readiness, mut registry) = (args.keys.load().await?, Readiness::starting(), Registry::default());
    let (mut api, mut public) = (None, None);
    if let Some(address) = args.listen {
        api = Some(listen("--listen", "the API", address, args.tls_cert_file.zip(args.tls_key_file)).await?);
    }
    if let Some(address) = args.public_listen {
        let tls = args.public_tls_cert_file.zip(args.public_tls_key_file);
        public =
            Some((listen("--public-listen", "the public", address, tls).await?, args.public_url.unwrap_or_default()));
    }
    let (host, not_ready) = (Host::Cluster(cluster), NotReady::default());
    let setup = Setup { database, keys, host, not_ready, api, public, readiness: readiness.clone(), traces, stop };
    let running = delivery::start(args.delivery, setup, &mut registry)?;
    args.server.telemetry.serve_probes(&readiness, registry).await?;
    running.await
}

/// Returns the URL without a slash at its end, so that a path can be added.
fn public_url(text: &str) -> Result<String, String> {
    let url = Some(api_url(text)?).filter(|url| url.query().is_none()).ok_or("it has a query; leave that out")?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}
