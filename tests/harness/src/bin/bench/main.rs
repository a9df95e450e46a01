//! `make bench`: speed and memory, each beside a baseline from the same run. `docs/performance.md` has the method.

mod counter;
mod pgbench;
mod scenarios;
mod table;

use std::{path::Path, process::ExitCode};

use harness::Servers;

use crate::{scenarios::Bench, table::Table};

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, outboxd, words @ ..] = &arguments[..] else { anyhow::bail!("usage: bench PATH-OF-OUTBOXD [SCENARIO...]") };
    let servers = Servers::start(Path::new(outboxd));
    let version = servers.postgres.as_superuser(&["SHOW server_version"])?;
    println!(
        "{} cores, PostgreSQL {version} with fsync on, 1 KiB events, signed\n",
        std::thread::available_parallelism()?
    );

    let mut bench = Bench { servers, table: Table::start() };
    let is_chosen = |name: &str| words.is_empty() || words.iter().any(|word| name.contains(word));
    if is_chosen("publish") {
        bench.publish().await?;
    }
    if is_chosen("drain") {
        bench.drain().await?;
    }
    if is_chosen("latency isolation") {
        bench.latency().await?;
    }
    if is_chosen("search") {
        bench.search().await?;
    }
    if is_chosen("memory") {
        bench.large_events().await?;
    }
    if is_chosen("retention") {
        bench.retention().await?;
    }
    Ok(if bench.table.is_all_met() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
