//! Implements `outboxd dev`: a dispatcher with both listeners on loopback, whose resources come from files.

use std::{net::Ipv4Addr, path::PathBuf, sync::Arc};

use anyhow::{Context, anyhow};
use prometheus_client::registry::Registry;
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tracing::level_filters::LevelFilter;

use super::{
    delivery::{self, DeliveryArgs, Setup, listen},
    keys::KeyArgs,
    migrate::migrate,
    process,
};
use crate::{
    api::Host,
    cluster::NotReady,
    dev::{self, Config, Files, Folder, StateDirectory},
    resources::namespace_name,
    sink::egress::{Allowance, Range},
    telemetry::{self, Readiness, traces::Traces},
};

const LOOPBACK: [&str; 2] = ["127.0.0.0/8", "::1/128"];

#[derive(clap::Args)]
#[command(
    after_help = "It takes the database from DATABASE_URL, and refuses one that an install owns. A Service's name in a URL means this machine."
)]
pub struct Args {
    /// A file of manifests, or a directory of .yaml, .yml and .json files, with the Secrets that they name
    #[arg(long = "filename", short, value_name = "PATH", required = true)]
    files: Vec<PathBuf>,
    /// Also read the directories inside a directory
    #[arg(long, short = 'R')]
    recursive: bool,
    /// The namespace of the manifests that name none
    #[arg(long, short, env = "OUTBOXD_NAMESPACE", default_value = "default", value_parser = namespace_name)]
    namespace: String,
    /// The port of the API and the console; 0 takes any that is free
    #[arg(long, default_value_t = 7800)]
    port: u16,
    /// The port of the WebhookSources and the WebhookPortals; 0 takes any that is free
    #[arg(long, value_name = "PORT", default_value_t = 7801)]
    public_port: u16,
    /// Where the sealing key and generated signing secrets are kept [default: ~/.local/state/outboxd]
    #[arg(long, env = "OUTBOXD_STATE_DIR", value_name = "DIRECTORY")]
    state_dir: Option<PathBuf>,
    /// Namespaces whose subscriptions may read every namespace's events
    #[arg(long, env = "OUTBOXD_GLOBAL_NAMESPACE", value_name = "NAMESPACE", value_delimiter = ',', value_parser = namespace_name)]
    global_namespace: Vec<String>,
    /// error, warn, info or debug
    #[arg(long, env = "OUTBOXD_LOG_LEVEL", value_name = "LEVEL", default_value = "warn")]
    log_level: LevelFilter,
    #[command(flatten, next_help_heading = "As for a dispatcher")]
    keys: KeyArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    telemetry::start_logging(args.log_level);
    delivery::with_traces(|traces| serve(args, traces))
}

/// Goes on if nobody reads the output any more, which other commands take as a reason to end.
fn say(line: &str) {
    use std::io::Write;
    writeln!(std::io::stdout(), "{line}").ok();
}

async fn serve(mut args: Args, traces: Arc<Traces>) -> anyhow::Result<()> {
    let database = process::database("outboxd-dev", args.delivery.database_connections)?;
    dev::check_unowned(&database).await?;
    let _lock =
        database.lock_for_dev().await?.context("another `outboxd dev` uses this database; stop that one first")?;
    let state_dir = args.state_dir.or_else(|| Some(std::env::home_dir()?.join(".local/state/outboxd")));
    let state = StateDirectory(state_dir.context("there is no home directory; give --state-dir")?);
    let keys = match args.keys.is_given() {
        true => args.keys.load().await?,
        false => watch::channel(Arc::new(state.sealing_key()?)).1,
    };
    // It is derived, so that it stays the same from one run to the next.
    let key = hex::encode(&Sha256::digest(format!("API key {}", keys.borrow().expose()))[..16]);
    let api = listen("--port", "the API", (Ipv4Addr::LOCALHOST, args.port).into(), None).await?;
    let public = listen("--public-port", "the public", (Ipv4Addr::LOCALHOST, args.public_port).into(), None).await?;
    let [url, public_url] = [api.socket.local_addr()?, public.socket.local_addr()?].map(|it| format!("http://{it}"));

    let ((sender, resources), not_ready) = (watch::channel(Default::default()), NotReady::default());
    let mut folder = Folder::open(Config {
        files: Files { paths: args.files, is_recursive: args.recursive },
        namespace: args.namespace,
        global_namespaces: args.global_namespace,
        database: database.sibling(2),
        keys: keys.clone(),
        state,
        public_url: public_url.clone(),
        not_ready: not_ready.clone(),
        resources: sender,
    })?;
    migrate(&database).await?;
    folder.sync().await?.iter().for_each(|report| say(report));

    for range in LOOPBACK {
        let range: Range = range.parse().map_err(|why| anyhow!("{why}"))?;
        args.delivery.allow_network.push(Allowance::for_all(range.clone()));
        args.delivery.allow_customer_network.push(range);
    }
    let (host, readiness) = (Host::Local { key: key.clone().into(), resources }, Readiness::starting());
    let (api, public, stop) = (Some(api), Some((public, public_url)), process::stop_on_signal()?);
    let setup = Setup { database, keys, host, not_ready, api, public, readiness: readiness.clone(), traces, stop };
    let running = delivery::start(args.delivery, setup, &mut Registry::default())?;
    let follow = async {
        while readiness.why_not().is_some() {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        say(&format!("\nThe console: {url}/#/?key={key}\nFor outboxd's other commands:"));
        say(&format!(
            "  export OUTBOXD_SERVER={url} OUTBOXD_TOKEN={key} OUTBOXD_NAMESPACE={}",
            folder.main_namespace()
        ));
        say("Following the files until Ctrl-C.\n");
        folder.follow(say).await
    };
    tokio::select! {
        result = running => result,
        error = follow => Err(error),
    }
}
