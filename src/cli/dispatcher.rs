//! Implements `outboxd dispatcher`, which reads the flags and starts a dispatcher and, if asked, its listeners.

use std::{net::SocketAddr, path::PathBuf, sync::Arc};

use anyhow::{anyhow, ensure};
use hyper_util::client::proxy::matcher::Matcher;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use super::{
    keys::KeyArgs,
    process::{self, ServerArgs},
};
use crate::{
    api::{self, SkippedRecords, public},
    cluster::NotReady,
    dispatch::{Config, Dispatcher, Retention},
    resources::Span,
    schema::registry::Schemas,
    server::{Listener, Tls, TlsFiles},
    sink::{
        self, Network,
        egress::{Allowance, HostGlob, Policy, Range},
    },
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

    /// Let one namespace, or all, reach a network that is not public
    #[arg(long, env = "OUTBOXD_ALLOW_NETWORK", value_name = "[NAMESPACE=]CIDR", value_delimiter = ',')]
    allow_network: Vec<Allowance<Range>>,

    /// Let one namespace, or all, reach the hosts that match a glob, whatever their addresses
    #[arg(long, env = "OUTBOXD_ALLOW_HOST", value_name = "[NAMESPACE=]GLOB", value_delimiter = ',')]
    allow_host: Vec<Allowance<HostGlob>>,

    /// Let customers' endpoints reach a network that is not public. No other allowance applies to them
    #[arg(long, env = "OUTBOXD_ALLOW_CUSTOMER_NETWORK", value_name = "CIDR", value_delimiter = ',')]
    allow_customer_network: Vec<Range>,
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
    database_connections: u32,

    /// Give the counters of attempts and deliveries the label `type`, for the types that an EventType declares
    #[arg(long, env = "OUTBOXD_METRICS_TYPE_LABEL", value_parser = clap::builder::BoolishValueParser::new())]
    metrics_type_label: bool,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    telemetry::start_logging(args.server.telemetry.log_level);
    process::allow_many_connections();
    let traces = Arc::new(
        Traces::from_env().map_err(|error| anyhow!("the OTEL_EXPORTER_OTLP settings cannot be used: {error}"))?,
    );
    let result = super::block_on(serve(args, traces.clone()));
    traces.flush();
    result
}

async fn serve(args: Args, traces: Arc<Traces>) -> anyhow::Result<()> {
    let stop = process::stop_on_signal()?;
    let database = process::database("outboxd-dispatcher", args.database_connections)?;
    let cluster = args.server.cluster().await?;
    let proxies = args.proxy_from_env.then(proxies_from_env).transpose()?.map(Arc::new);
    let customer_egress = Policy {
        allowed_networks: args.allow_customer_network.into_iter().map(Allowance::for_all).collect(),
        allowed_hosts: Vec::new(),
        denied_networks: args.deny_network.clone(),
        cluster_domain: cluster.domain.clone(),
        is_for_customers: true,
    };
    let egress = Policy {
        allowed_networks: args.allow_network,
        allowed_hosts: args.allow_host,
        denied_networks: args.deny_network,
        cluster_domain: cluster.domain.clone(),
        is_for_customers: false,
    };
    let readiness = Readiness::starting();
    let mut registry = Registry::default();
    let config = Config {
        name: process::name().into(),
        schemas: Schemas::new(&database, &mut registry),
        database,
        cluster,
        not_ready: NotReady::default(),
        keys: args.keys.load().await?,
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
        public_url: args.public_listen.map(|_| args.public_url.unwrap_or_default()),
        readiness: readiness.clone(),
        traces,
    };
    let (mut listeners, skipped_records) = (Vec::new(), SkippedRecords::register(&mut registry));
    if let Some(address) = args.listen {
        let config = api::Config {
            name: config.name.clone(),
            retain: args.retain,
            database: config.database.clone(),
            cluster: config.cluster.clone(),
            not_ready: config.not_ready.clone(),
            keys: config.keys.clone(),
            customer_network: config.customer_network.clone(),
            schemas: config.schemas.clone(),
            skipped_records: skipped_records.clone(),
            readiness: readiness.clone(),
            stop: stop.clone(),
        };
        let listener = listen("--listen", "the API", address, args.tls_cert_file.zip(args.tls_key_file)).await?;
        listeners.push(tokio::spawn(api::serve(listener, config)));
    }
    if let Some(address) = args.public_listen {
        let config = public::Config {
            database: config.database.clone(),
            keys: config.keys.clone(),
            metrics: public::SourceMetrics::register(&mut registry),
            customer_network: config.customer_network.clone(),
            schemas: config.schemas.clone(),
            retain: args.retain,
            skipped_records,
            readiness: readiness.clone(),
            stop: stop.clone(),
        };
        let tls = args.public_tls_cert_file.zip(args.public_tls_key_file);
        listeners
            .push(tokio::spawn(public::serve(listen("--public-listen", "the public", address, tls).await?, config)));
    }
    let dispatcher = Dispatcher::new(config, &mut registry);
    args.server.telemetry.serve_probes(&readiness, registry).await?;
    dispatcher.run(stop).await;
    futures::future::try_join_all(listeners).await?;
    Ok(())
}

/// `tls` has the files of the certificate and of its key.
async fn listen(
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

/// Returns the URL without a slash at its end, so that a path can be added.
fn public_url(text: &str) -> Result<String, String> {
    let url = Some(api_url(text)?).filter(|url| url.query().is_none()).ok_or("it has a query; leave that out")?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

fn api_url(text: &str) -> Result<url::Url, String> {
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
