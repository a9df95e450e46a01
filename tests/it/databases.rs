//! Databases as they really are: they fail over, have other encodings and defaults, and are shared with an application.

mod encodings;
mod failover;
mod guest;
mod refused_rows;
mod urls;

use harness::{Install, Postgres, eventually};

use crate::{OUTBOXD, SERVERS, unique_name};

/// An install in a database of any server, which it reaches at `port`.
async fn install_at(postgres: &Postgres, port: u16) -> Install {
    let name = unique_name();
    postgres.create_database(&name);
    Install::migrated(SERVERS.cluster.clone(), OUTBOXD.as_ref(), &name, postgres.url_at(port, &name, &name)).await
}

/// Publishes numbered events, and waits out a server or a pooler that is not back yet.
async fn publish_when_up(install: &Install, type_: &str, numbers: std::ops::RangeInclusive<i64>) {
    let (namespace, (first, last)) = (&install.namespace, numbers.into_inner());
    let sql = format!(
        "SELECT outbox.publish('{namespace}', '{type_}', n::text, id => n::text) FROM generate_series({first}, {last}) n"
    );
    eventually(async || Postgres::psql(&install.database_url, &[&sql])).await;
}
