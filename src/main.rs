//! outboxd delivers a PostgreSQL transactional outbox to the subscriptions that a Kubernetes cluster declares.
//!
//! Imports point one way: `cli` → `api`, `operator`, `dispatch` → `sink`, `store`, `cluster` → `event`, `seal`, `resources`.

mod api;
mod cli;
mod cluster;
mod dispatch;
mod event;
mod offload;
mod operator;
mod patience;
mod resources;
mod seal;
mod sink;
mod store;
mod telemetry;

fn main() -> std::process::ExitCode {
    cli::main()
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
