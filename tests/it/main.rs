//! outboxd as its users meet it: the real binary, against a real PostgreSQL and a real kube-apiserver.
//!
//! The servers are shared. Each test has a database, a namespace and processes of its own.

mod admission;
mod api;
mod batches;
mod bundles;
mod capture;
mod chart;
mod check;
mod console;
mod control;
mod databases;
mod deletion;
mod delivery;
mod dev;
mod egress;
mod event_types;
mod health;
mod isolation;
mod layers;
mod library;
mod migrating;
mod model;
mod moving;
mod neighbours;
mod oauth2;
mod observability;
mod operator;
mod ordering;
mod outages;
mod portals;
mod publishing;
mod receivers;
mod replicas;
mod retention;
mod roles;
mod routing;
mod secrecy;
mod signing;
mod slack;
mod sources;
mod tenancy;
mod tls;
mod upgrade;
mod world;

use std::{path::Path, sync::LazyLock};

use harness::{Install, Servers, unique_name};

const OUTBOXD: &str = env!("CARGO_BIN_EXE_outboxd");

static SERVERS: LazyLock<Servers> = LazyLock::new(|| Servers::start(Path::new(OUTBOXD)));

/// A migrated database and a namespace, with nothing running yet.
async fn install() -> Install {
    Install::create(&SERVERS, &unique_name()).await
}

/// An install that watches a second namespace too, and that namespace's name.
async fn install_with_neighbour() -> (Install, String) {
    let (mut install, neighbour) = (install().await, unique_name());
    install.add_namespace(&neighbour).await;
    (install, neighbour)
}
