//! The peer: graphile-worker, the fastest job queue on PostgreSQL that we know of.

use std::process::Command;

use harness::{Process, Servers};

use crate::rig::Rig;

const SCRIPT: &str = include_str!("graphile-worker.mjs");
pub const NAME: &str = "graphile-worker";

#[derive(Clone, Copy)]
pub struct Tuning {
    pub processes: usize,
    pub concurrency: u32,
    /// -1 turns it off.
    pub local_queue: i32,
}

/// Each is tried, and the best counts.
pub const FOR_RATE: [Tuning; 3] = [
    Tuning { processes: 1, concurrency: 100, local_queue: 500 },
    Tuning { processes: 1, concurrency: 200, local_queue: 2000 },
    Tuning { processes: 2, concurrency: 100, local_queue: 1000 },
];
pub const FOR_LATENCY: [Tuning; 2] = [FOR_RATE[0], Tuning { processes: 1, concurrency: 4, local_queue: -1 }];
pub const FOR_FLOW: [Tuning; 3] = [FOR_RATE[0], FOR_RATE[2], FOR_LATENCY[1]];

pub async fn start(rig: &Rig, Tuning { processes, concurrency, local_queue }: Tuning) -> Vec<Process> {
    let script = rig.scratch.write("graphile-worker.mjs", SCRIPT);
    let spawn = |_| {
        let mut node = Command::new("node");
        node.envs(rig.counter.certificate.iter().map(|it| ("NODE_EXTRA_CA_CERTS", rig.scratch.write("ca.crt", it))));
        node.arg(&script).args([
            &rig.database_url,
            &rig.counter.url,
            &concurrency.to_string(),
            &local_queue.to_string(),
        ]);
        Process::spawn(&mut node, &rig.scratch.path(&format!("node-{:08x}.log", rand::random::<u32>())))
    };
    let workers: Vec<Process> = (0..processes).map(spawn).collect();
    futures::future::join_all(workers.iter().map(|worker| worker.logs("running"))).await;
    workers
}

/// Its rate at draining a backlog. Unlike outboxd's, the time ends before the last results are recorded.
pub async fn drain(rig: Rig, tuning: Tuning, jobs: usize) -> anyhow::Result<f64> {
    // The first start makes its schema.
    drop(start(&rig, FOR_RATE[0]).await);
    rig.sql(&format!(
        "SELECT count(*) FROM graphile_worker.add_jobs(ARRAY(
             SELECT json_populate_record(NULL::graphile_worker.job_spec, '{{\"identifier\": \"deliver\", \"payload\": {}}}')
             FROM generate_series(1, {jobs})))",
        rig.payload
    ))
    .await;
    rig.settle()?;
    let _workers = start(&rig, tuning).await;
    Ok(rig.counter.take(jobs).await.rate())
}

/// Tries each tuning once, and returns the one with the highest rate.
pub async fn fastest_of(
    tunings: &[Tuning],
    rate_of: impl AsyncFn(Tuning) -> anyhow::Result<f64>,
) -> anyhow::Result<Tuning> {
    let mut best = (0.0, tunings[0]);
    for &tuning in tunings {
        let rate = rate_of(tuning).await?;
        if rate > best.0 {
            best = (rate, tuning);
        }
    }
    Ok(best.1)
}

pub async fn fastest_tuning(servers: &Servers, jobs: usize) -> anyhow::Result<Tuning> {
    fastest_of(&FOR_RATE, async |tuning| drain(Rig::new(servers).await?, tuning, jobs).await).await
}
