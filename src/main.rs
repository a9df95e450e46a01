//! outboxd delivers a PostgreSQL transactional outbox to the subscriptions that a Kubernetes cluster declares.
//!
//! Imports point one way: `cli` → `api`, `operator`, `dispatch`, `import`, `relay` → `schemas` → `sink`, `store`,
//! `cluster` → `postgres`, `event`, `seal`, `resources`.

mod api;
mod batch;
mod cli;
mod cluster;
mod dispatch;
mod event;
#[cfg(test)]
mod fuzz;
mod import;
mod offload;
mod operator;
mod patience;
mod postgres;
mod relay;
mod resources;
mod schemas;
mod seal;
mod sink;
mod store;
mod telemetry;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Batches free thousands of small blocks at once, and on other threads, at which glibc's allocator is slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}

/// No lock here guards anything that a panic could leave half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
