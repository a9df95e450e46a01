//! What is measured.

mod batches;
mod client;
mod console;
mod crowd;
mod customers;
mod drain;
mod footprint;
mod inbound;
mod latency;
mod neighbours;
mod publish;
mod repair;
mod slow;
mod sustained;

use harness::Servers;

use crate::{graphile::Tuning, plot::Bar, table::Table};

/// `crowd` is last, since its resources stay in the API server.
pub const NAMES: [&str; 24] = [
    "publish",
    "inbound",
    "capture",
    "drain",
    "fanout",
    "batches",
    "client",
    "backlog",
    "transaction",
    "latency",
    "lone",
    "application",
    "sustained",
    "isolation",
    "neighbours",
    "slow",
    "replicas",
    "console",
    "repair",
    "memory",
    "retention",
    "customers",
    "idle",
    "crowd",
];

/// How often a drain or a latency is measured. The median counts.
const ROUNDS: usize = 3;

pub struct Bench {
    servers: Servers,
    pub table: Table,
    pub bars: Vec<Bar>,
    /// Found when it is first needed.
    peer_tuning: Option<Tuning>,
}

impl Bench {
    pub fn new(servers: Servers, table: Table) -> Self {
        Self { servers, table, bars: Vec::new(), peer_tuning: None }
    }

    pub async fn run(&mut self, name: &str) -> anyhow::Result<()> {
        match name {
            "publish" => self.publish().await,
            "inbound" => self.inbound().await,
            "capture" => self.capture().await,
            "drain" => self.drain().await,
            "fanout" => self.fan_out().await,
            "batches" => self.batches().await,
            "client" => self.http_client().await,
            "backlog" => self.backlog().await,
            "transaction" => self.open_transaction().await,
            "latency" => self.latency().await,
            "lone" => self.lone_event().await,
            "application" => self.application().await,
            "sustained" => self.sustained().await,
            "idle" => self.idle().await,
            "isolation" => self.isolation().await,
            "neighbours" => self.neighbours().await,
            "slow" => self.slow_endpoint().await,
            "replicas" => self.replicas().await,
            "console" => self.console().await,
            "repair" => self.repair().await,
            "memory" => self.large_events().await,
            "retention" => self.retention().await,
            "customers" => self.customers().await,
            "crowd" => self.crowd().await,
            _ => anyhow::bail!("there is no scenario {name:?}"),
        }
    }
}
