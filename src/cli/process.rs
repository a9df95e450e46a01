//! Holds the flags and the start-up code that are shared by the commands which connect to a database or a cluster.

use std::net::SocketAddr;

use anyhow::{Context, anyhow};
use prometheus_client::registry::Registry;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;

use crate::{
    cluster::{Cluster, DEFAULT_DOMAIN},
    postgres::Settings,
    resources::namespace_name,
    store::Database,
    telemetry::{self, Readiness},
};

const POD_NAMESPACE_FILE: &str = "/var/run/secrets/kubernetes.io/serviceaccount/namespace";

#[derive(clap::Args)]
pub struct ClusterArgs {
    /// The namespace that outboxd is installed in [default: the pod's, else outboxd]
    #[arg(long, env = "OUTBOXD_INSTALL_NAMESPACE", value_name = "NAMESPACE", value_parser = namespace_name)]
    install_namespace: Option<String>,
}

#[derive(clap::Args)]
pub struct ServerArgs {
    #[command(flatten)]
    cluster: ClusterArgs,

    /// Watch only these namespaces [default: all]
    #[arg(long, env = "OUTBOXD_WATCH_NAMESPACE", value_name = "NAMESPACE", value_delimiter = ',', value_parser = namespace_name)]
    watch_namespace: Vec<String>,

    /// The cluster's DNS domain
    #[arg(long, env = "OUTBOXD_CLUSTER_DOMAIN", value_name = "DOMAIN", default_value = DEFAULT_DOMAIN)]
    cluster_domain: String,

    #[command(flatten)]
    pub telemetry: TelemetryArgs,
}

#[derive(clap::Args)]
pub struct TelemetryArgs {
    /// Serve /metrics, /healthz and /readyz here, such as 0.0.0.0:9090
    #[arg(long, env = "OUTBOXD_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<SocketAddr>,

    /// error, warn, info or debug; logs are JSON unless they go to a terminal
    #[arg(long, env = "OUTBOXD_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,
}

impl ClusterArgs {
    /// Builds the Kubernetes client from its configuration. No request is made yet.
    pub async fn connect(&self) -> anyhow::Result<Cluster> {
        // The kube crate's error is left out, because it can quote the kubeconfig, tokens included.
        let mut config = kube::Config::infer()
            .await
            .map_err(|_| anyhow!("found no cluster: set KUBECONFIG to a valid kubeconfig, or run in a pod"))?;
        // The client's own retries are off because callers retry by themselves, each with its own deadline.
        config.default_retry = false;
        // A proxy from the environment is meant for deliveries, so it is not used for the Kubernetes API. A `proxy-url`
        // in the kubeconfig still applies.
        let is_from_env = |proxy: &mut http::Uri| {
            ["HTTPS_PROXY", "https_proxy"].into_iter().any(|name| {
                std::env::var(name).is_ok_and(|url| url.parse::<http::Uri>().is_ok_and(|url| url == *proxy))
            })
        };
        config.proxy_url.take_if(is_from_env);
        let pod_namespace =
            || std::fs::read_to_string(POD_NAMESPACE_FILE).ok().and_then(|name| namespace_name(&name).ok());
        Ok(Cluster {
            client: config.try_into().map_err(|error| anyhow!("the kubeconfig cannot be used: {error}"))?,
            install_namespace: self
                .install_namespace
                .clone()
                .or_else(pod_namespace)
                .unwrap_or_else(|| "outboxd".to_owned()),
            scopes: vec![None],
            domain: String::new(),
        })
    }
}

impl ServerArgs {
    pub async fn cluster(&self) -> anyhow::Result<Cluster> {
        let mut cluster = self.cluster.connect().await?;
        if !self.watch_namespace.is_empty() {
            cluster.scopes = self.watch_namespace.iter().cloned().map(Some).collect();
            cluster.scopes.sort_unstable();
            cluster.scopes.dedup();
        }
        cluster.domain = self.cluster_domain.trim_matches('.').to_ascii_lowercase();
        Ok(cluster)
    }
}

impl TelemetryArgs {
    pub async fn serve_probes(&self, readiness: &Readiness, registry: Registry) -> anyhow::Result<()> {
        let Some(address) = self.metrics_listen else { return Ok(()) };
        let listener =
            TcpListener::bind(address).await.map_err(|error| anyhow!("--metrics-listen {address}: {error}"))?;
        tracing::info!(address = %listener.local_addr()?, "serving metrics and probes");
        tokio::spawn(telemetry::serve(listener, readiness.clone(), registry));
        Ok(())
    }
}

pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // Threads get a large stack because reading a manifest or a glob recurses as deeply as it is nested. The unused
    // part of a stack costs no memory.
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(8 << 20).enable_all().build()?;
    let result = runtime.block_on(Box::pin(command));
    runtime.shutdown_background();
    result
}

/// Creates the connection pool for `DATABASE_URL`. `application` is the name under which it appears to PostgreSQL.
pub fn database(application: &str, max_connections: u32) -> anyhow::Result<Database> {
    let example = "such as postgres://outboxd:PASSWORD@db.example.com/shop";
    let url = std::env::var("DATABASE_URL").ok().with_context(|| format!("set DATABASE_URL, {example}"))?;
    Ok(Database::new(postgres_settings(&url, application)?, max_connections))
}

/// Parses a PostgreSQL URL and logs any warnings about it, for example that a setting is ignored.
pub fn postgres_settings(url: &str, application: &str) -> anyhow::Result<Settings> {
    let settings = Settings::from_url(url, application).map_err(|why| anyhow!("DATABASE_URL cannot be used: {why}"))?;
    settings.warnings.iter().for_each(|warning| tracing::warn!("DATABASE_URL: {warning}"));
    Ok(settings)
}

/// Returns the name of the pod or the machine, or `outboxd` if it is not known.
pub fn name() -> String {
    let name = std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname")).unwrap_or_default();
    Some(name.trim()).filter(|name| !name.is_empty()).unwrap_or("outboxd").to_owned()
}

/// Raises the soft limit on open files to the hard limit. Each connection is an open file, and a container may start
/// with a soft limit of 1,024.
pub fn allow_many_connections() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, limit = limit.current, "could not raise the limit of open files, which bounds connections");
    }
}

/// Returns a token that SIGTERM or Ctrl-C cancels. A second signal ends the process at once.
pub fn stop_on_signal() -> anyhow::Result<CancellationToken> {
    let stop = CancellationToken::new();
    let (mut terminate, mut interrupt, signalled) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, stop.clone());
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if signalled.is_cancelled() {
                std::process::exit(1);
            }
            tracing::info!("stopping");
            signalled.cancel();
        }
    });
    Ok(stop)
}
