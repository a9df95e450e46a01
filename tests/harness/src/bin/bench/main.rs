//! `make bench`: speed and memory, each beside a baseline from the same run. `docs/performance.md` has the method.

mod counter;
mod flow;
mod graphile;
mod pgbench;
mod plot;
mod rig;
mod scenarios;
mod sender;
mod steal;
mod table;

use std::{path::Path, process::ExitCode};

use harness::Servers;

use crate::{scenarios::Bench, steal::Steal, table::Table};

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, outboxd, words @ ..] = &arguments[..] else { anyhow::bail!("usage: bench PATH-OF-OUTBOXD [SCENARIO...]") };
    if let Some(word) = words.iter().find(|word| !scenarios::NAMES.contains(&word.as_str())) {
        anyhow::bail!("there is no scenario {word:?}; choose from {}", scenarios::NAMES.join(", "));
    }
    let servers = Servers::start(Path::new(outboxd));
    let version = servers.postgres.as_superuser(&["SHOW server_version"])?;
    let cores = std::thread::available_parallelism()?;
    println!("{cores} cores, PostgreSQL {version} with fsync on, 1 KiB events, signed\n");

    let mut bench = Bench::new(servers, Table::start());
    for name in scenarios::NAMES.iter().filter(|name| words.is_empty() || words.iter().any(|word| word == *name)) {
        let steal = Steal::read();
        bench.run(name).await?;
        if let percent @ 2.0.. = steal.percent_since() {
            println!("  (the host took {percent:.0}% of the processors' time during {name})");
        }
    }
    if !bench.bars.is_empty() {
        let path = Path::new(outboxd).with_file_name("bench.svg");
        std::fs::write(&path, plot::bars(&bench.bars))?;
        println!("\nThe plot is in {}", path.display());
    }
    Ok(if bench.table.is_all_met() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
