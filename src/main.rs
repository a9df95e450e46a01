//! outboxd delivers a PostgreSQL transactional outbox to the subscriptions that a Kubernetes cluster declares.
//!
//! `docs/architecture.md` lists these modules in layers. Each imports only from those before it.

mod api;
mod check;
mod cli;
mod cluster;
mod declare;
mod dev;
mod dispatch;
mod event;
mod filter;
mod health;
mod import;
mod ingest;
mod operator;
mod policy;
mod portal;
mod postgres;
mod records;
mod relay;
mod render;
mod resources;
mod runtime;
mod sandbox;
mod schema;
mod seal;
mod server;
mod share;
mod sink;
mod store;
mod telemetry;
#[cfg(test)]
mod testing;
mod text;
mod tls;

/// Batches free thousands of small blocks at once, and on other threads, at which glibc's allocator is slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
