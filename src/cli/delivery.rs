//! Starts a dispatcher and its listeners, for `outboxd dispatcher` and `outboxd dev`.

use std::{net::SocketAddr, path::PathBuf, sync::Arc};

use anyhow::{anyhow, ensure};
use hyper_util::client::proxy::matcher::Matcher;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::{keys::Keys, process};
use crate::{
    api::{self, Host, SkippedRecords, public},
    cluster::{DEFAULT_DOMAIN, NotReady},
    dispatch::{Config, Dispatcher, Retention},
    resources::Span,
    schema::registry::Schemas,
    server::{Listener, Tls, TlsFiles},
    sink::{
        self, Network,
        egress::{Allowance, HostGlob, Policy, Range},
    },
    store::Database,
    telemetry::{Readiness, traces::Traces},
};

#[derive(clap::Args)]
pub struct DeliveryArgs {
    /// Let one namespace, or all, reach a network that is not public
    #[arg(long, env = "OUTBOXD_ALLOW_NETWORK", value_name = "[NAMESPACE=]CIDR", value_delimiter = ',')]
    pub allow_network: Vec<Allowance<Range>>,

    /// Let one namespace, or all, reach the hosts that match a glob, whatever their addresses
    #[arg(long, env = "OUTBOXD_ALLOW_HOST", value_name = "[NAMESPACE=]GLOB", value_delimiter = ',')]
    allow_host: Vec<Allowance<HostGlob>>,

    /// Let customers' endpoints reach a network that is not public. No other allowance applies to them
    #[arg(long, env = "OUTBOXD_ALLOW_CUSTOMER_NETWORK", value_name = "CIDR", value_delimiter = ',')]
    pub allow_customer_network: Vec<Range>,
    /// Treat a network as not public, for a cluster that uses public ranges inside
    #[arg(long, env = "OUTBOXD_DENY_NETWORK", value_name = "CIDR", value_delimiter = ',')]
    deny_network: Vec<Range>,

    /// Send through HTTPS_PROXY and HTTP_PROXY, except to NO_PROXY. The proxy then resolves names, so it must keep
    /// them from private addresses itself
    #[arg(long, env = "OUTBOXD_PROXY_FROM_ENV", value_parser = clap::builder::BoolishValueParser::new())]
    proxy_from_env: bool,

    /// A sidecar routes requests by their Host header, as Istio's does, so send a Service's full name there
    #[arg(long, env = "OUTBOXD_SERVICE_MESH", value_parser = clap::builder::FalseyValueParser::new())]
    service_mesh: bool,

    /// Where Slack's Web API is
    #[arg(long, env = "OUTBOXD_SLACK_API_URL", value_name = "URL", default_value = sink::SLACK_API_URL, value_parser = api_url)]
    slack_api_url: url::Url,

    /// How long events and the records of their deliveries are kept
    #[arg(long, env = "OUTBOXD_RETAIN", value_name = "DURATION", default_value = "7d")]
    retain: Span,

    /// The most records of successful deliveries that are kept
    #[arg(long, env = "OUTBOXD_RETAIN_ROWS", value_name = "ROWS", default_value_t = 1_000_000, value_parser = clap::value_parser!(i64).range(0..))]
    retain_rows: i64,

    /// Drop pending and failed deliveries after this long [default: never]
    #[arg(long, env = "OUTBOXD_RETAIN_UNDELIVERED", value_name = "DURATION")]
    retain_undelivered: Option<Span>,

    /// The most database connections for deliveries; up to 6 more are for leases, routing and schemas, 8 for the API and 10 for the public listener
    #[arg(long, env = "OUTBOXD_DATABASE_CONNECTIONS", value_name = "COUNT", default_value_t = 8, value_parser = clap::value_parser!(u32).range(2..=1000))]
    pub database_connections: u32,

    /// Give the counters of attempts and deliveries the label `type`, for the types that an EventType declares
    #[arg(long, env = "OUTBOXD_METRICS_TYPE_LABEL", value_parser = clap::builder::BoolishValueParser::new())]
    metrics_type_label: bool,
}

/// What differs between a dispatcher in a cluster and one on a developer's machine.
pub struct Setup {
    pub database: Database,
    pub keys: Keys,
    pub host: Host,
    pub not_ready: NotReady,
    pub api: Option<Listener>,
    /// The public listener with its URL, which is empty if it is not known.
    pub public: Option<(Listener, String)>,
    pub readiness: Readiness,
    pub traces: Arc<Traces>,
    pub stop: CancellationToken,
}

/// Runs a dispatcher's process. The exporter of traces blocks, so it is made and flushed outside the runtime.
pub fn with_traces<F: Future<Output = anyhow::Result<()>>>(serve: impl FnOnce(Arc<Traces>) -> F) -> anyhow::Result<()> {
    process::allow_many_connections();
    let traces = Arc::new(
        Traces::from_env().map_err(|error| anyhow!("the OTEL_EXPORTER_OTLP settings cannot be used: {error}"))?,
    );
    let result = process::block_on(serve(traces.clone()));
    traces.flush();
    result
}

/// Binds a listener's port. `flag` names it in an error, and `what` in the log. `tls` has the files of the certificate and
/// of its key.
pub async fn listen(
    flag: &str,
    what: &str,
    address: SocketAddr,
    tls: Option<(PathBuf, PathBuf)>,
) -> anyhow::Result<Listener> {
    let tls = tls.map(|(certificate, key)| Tls::read(TlsFiles { certificate, key })).transpose()?;
    let socket = TcpListener::bind(address).await.map_err(|error| anyhow!("{flag} {address}: {error}"))?;
    tracing::info!(address = %socket.local_addr()?, tls = tls.is_some(), "serving {what}");
    Ok(Listener { socket, tls, max_connections: api::MAX_CONNECTIONS })
}

/// Starts the listeners and registers the metrics. The returned future runs the dispatcher until it has stopped.
pub fn start(
    args: DeliveryArgs,
    setup: Setup,
    registry: &mut Registry,
) -> anyhow::Result<impl Future<Output = anyhow::Result<()>> + use<>> {
    let Setup { database, keys, host, not_ready, api, public, readiness, traces, stop } = setup;
    let cluster = host.cluster().cloned();
    let cluster_domain = cluster.as_ref().map_or(DEFAULT_DOMAIN.to_owned(), |cluster| cluster.domain.clone());
    let proxies = args.proxy_from_env.then(proxies_from_env).transpose()?.map(Arc::new);
    let customer_egress = Policy {
        allowed_networks: args.allow_customer_network.into_iter().map(Allowance::for_all).collect(),
        allowed_hosts: Vec::new(),
        denied_networks: args.deny_network.clone(),
        cluster_domain: cluster_domain.clone(),
        is_for_customers: true,
    };
    let egress = Policy {
        allowed_networks: args.allow_network,
        allowed_hosts: args.allow_host,
        denied_networks: args.deny_network,
        cluster_domain: cluster_domain.clone(),
        is_for_customers: false,
    };
    let config = Config {
        name: process::name().into(),
        schemas: Schemas::new(&database, registry),
        database,
        cluster,
        not_ready,
        keys,
        network: Arc::new(Network {
            egress,
            is_in_mesh: args.service_mesh,
            slack_api_url: Some(args.slack_api_url),
            proxies: proxies.clone(),
        }),
        customer_network: Arc::new(Network { egress: customer_egress, proxies, ..Network::default() }),
        retention: Retention {
            events: args.retain.0,
            delivered_rows: args.retain_rows,
            undelivered: args.retain_undelivered.map(|span| span.0),
        },
        labels_types: args.metrics_type_label,
        public_url: public.as_ref().map(|(_, url)| url.clone()),
        readiness: readiness.clone(),
        traces,
    };
    let (mut listeners, skipped_records) = (Vec::new(), SkippedRecords::register(registry));
    if let Some(listener) = api {
        let config = api::Config {
            name: config.name.clone(),
            retain: args.retain,
            database: config.database.clone(),
            host,
            not_ready: config.not_ready.clone(),
            keys: config.keys.clone(),
            customer_network: config.customer_network.clone(),
            schemas: config.schemas.clone(),
            skipped_records: skipped_records.clone(),
            readiness: readiness.clone(),
            stop: stop.clone(),
        };
        listeners.push(tokio::spawn(api::serve(listener, config)));
    }
    if let Some((listener, _)) = public {
        let config = public::Config {
            database: config.database.clone(),
            keys: config.keys.clone(),
            metrics: public::SourceMetrics::register(registry),
            customer_network: config.customer_network.clone(),
            schemas: config.schemas.clone(),
            retain: args.retain,
            skipped_records,
            readiness,
            stop: stop.clone(),
        };
        listeners.push(tokio::spawn(public::serve(listener, config)));
    }
    let dispatcher = Dispatcher::new(config, registry);
    Ok(async move {
        dispatcher.run(stop).await;
        futures::future::try_join_all(listeners).await?;
        Ok(())
    })
}

pub fn api_url(text: &str) -> Result<url::Url, String> {
    sink::parse_url(text.as_bytes()).map_err(|fault| format!("it {fault}"))
}

fn proxies_from_env() -> anyhow::Result<Matcher> {
    let read = |name: &str| std::env::var(name).or_else(|_| std::env::var(name.to_lowercase())).unwrap_or_default();
    let names = ["HTTPS_PROXY", "HTTP_PROXY"];
    let [https, http] = names.map(read);
    ensure!(!https.is_empty() || !http.is_empty(), "--proxy-from-env needs HTTPS_PROXY or HTTP_PROXY to be set");
    // Each value is checked first, because the matcher silently treats one that it cannot parse as no proxy at all.
    for name in names.into_iter().filter(|name| !read(name).is_empty()) {
        let proxy =
            Matcher::builder().all(read(name)).build().intercept(&http::Uri::from_static("https://example.com"));
        let is_usable = proxy.is_some_and(|proxy| matches!(proxy.uri().scheme_str(), Some("http" | "https")));
        ensure!(is_usable, "{name} is not a URL such as http://proxy.example.com:3128");
    }
    Ok(Matcher::builder().https(https).http(http).no(read("NO_PROXY")).build())
}
