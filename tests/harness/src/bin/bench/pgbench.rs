//! The baselines that run inside PostgreSQL, and `publish()` measured the same way.

use std::process::Command;

use anyhow::Context;
use harness::{Install, output_of};

const CLIENTS: u32 = 16;

/// Runs a script with 16 clients, and returns the transactions per second. `flags` must say for how long.
pub fn run(install: &Install, url: &str, script: &str, flags: &[&str]) -> anyhow::Result<f64> {
    let file = install.scratch.write("script.sql", script);
    rate_of(url, &[flags, &["--file", &file.to_string_lossy()]].concat())
}

/// Makes the tables of pgbench's own workload, with a branch for each client.
pub fn initialize(url: &str) -> anyhow::Result<()> {
    output_of(Command::new("pgbench").args([url, "--initialize", "--quiet", &format!("--scale={CLIENTS}")])).map(drop)
}

/// Without a script in `flags`, this runs pgbench's own workload.
pub fn rate_of(url: &str, flags: &[&str]) -> anyhow::Result<f64> {
    let mut pgbench = Command::new("pgbench");
    pgbench.args([url, "--no-vacuum", "--protocol=prepared", "--jobs=2", &format!("--client={CLIENTS}")]).args(flags);
    let report = output_of(&mut pgbench)?;
    let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
    rate.context("pgbench printed no rate")
}

/// The textbook queue: claim one row with SKIP LOCKED, then mark it done. It sends nothing.
pub async fn textbook_queue(install: &Install, payload: &str) -> anyhow::Result<f64> {
    const ROWS: u32 = 32_000;
    install
        .sql(&format!(
            "CREATE TABLE jobs (id bigserial PRIMARY KEY, status text NOT NULL DEFAULT 'pending', payload json NOT NULL);
             CREATE INDEX ON jobs (id) WHERE status = 'pending';
             INSERT INTO jobs (payload) SELECT '{payload}' FROM generate_series(1, {ROWS} + 100);
             ANALYZE jobs"
        ))
        .await;
    let script = r"
        UPDATE jobs SET status = 'running'
        WHERE id = (SELECT id FROM jobs WHERE status = 'pending' ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
        RETURNING id, payload \gset
        UPDATE jobs SET status = 'done' WHERE id = :id;";
    run(install, &install.database_url, script, &[&format!("--transactions={}", ROWS / CLIENTS)])
}
