//! Brings the schema up to date, in a way that keeps the previous release working.
//!
//! Tables change by migrations, which are applied once and never edited after their release. Functions are edited in
//! place, and all are applied again when any has changed.

use std::sync::LazyLock;

use sha2::{Digest, Sha256, Sha384};

use super::{
    Connection, Database, Error, Result,
    connection::{DEADLINE, decode},
};
use crate::postgres::{Client, FromRow, Query, query};

pub(super) const MIGRATIONS: [(i64, &str, &str); 17] = [
    (1, "publishing", include_str!("migrations/0001_publishing.sql")),
    (2, "subscriptions", include_str!("migrations/0002_subscriptions.sql")),
    (3, "routing", include_str!("migrations/0003_routing.sql")),
    (4, "sending", include_str!("migrations/0004_sending.sql")),
    (5, "retention", include_str!("migrations/0005_retention.sql")),
    (6, "channels", include_str!("migrations/0006_channels.sql")),
    (7, "api", include_str!("migrations/0007_api.sql")),
    (8, "event types", include_str!("migrations/0008_event_types.sql")),
    (9, "epochs", include_str!("migrations/0009_epochs.sql")),
    (10, "consents", include_str!("migrations/0010_consents.sql")),
    (11, "repair", include_str!("migrations/0011_repair.sql")),
    (12, "batches", include_str!("migrations/0012_batches.sql")),
    (13, "capture", include_str!("migrations/0013_capture.sql")),
    (14, "sources", include_str!("migrations/0014_sources.sql")),
    (15, "portals", include_str!("migrations/0015_portals.sql")),
    (16, "dispatcher roles", include_str!("migrations/0016_dispatcher_roles.sql")),
    (17, "bundles", include_str!("migrations/0017_bundles.sql")),
];
pub const VERSION: i64 = MIGRATIONS[MIGRATIONS.len() - 1].0;

/// The files that define the SQL functions, in the order in which they are applied. A `LANGUAGE sql` function must come
/// after the functions that it calls.
///
/// The frequently called functions have planner settings that force index scans. The tables go from empty to huge
/// faster than their statistics are updated, and a plan that was cached while a table was empty would keep scanning all
/// of it.
pub(super) const FUNCTIONS: [&str; 24] = [
    include_str!("functions/encodings.sql"),
    include_str!("functions/epochs.sql"),
    include_str!("functions/publishing.sql"),
    include_str!("functions/publishers.sql"),
    include_str!("functions/capture_query.sql"),
    include_str!("functions/capture_trigger.sql"),
    include_str!("functions/capture.sql"),
    include_str!("functions/events.sql"),
    include_str!("functions/sources.sql"),
    include_str!("functions/counters.sql"),
    include_str!("functions/bundles.sql"),
    include_str!("functions/discovery.sql"),
    include_str!("functions/routing.sql"),
    include_str!("functions/listing.sql"),
    include_str!("functions/recording.sql"),
    include_str!("functions/queue.sql"),
    include_str!("functions/repair.sql"),
    include_str!("functions/health.sql"),
    include_str!("functions/endpoint_leases.sql"),
    include_str!("functions/customers.sql"),
    include_str!("functions/retention.sql"),
    include_str!("functions/previous_release.sql"),
    include_str!("functions/testing.sql"),
    include_str!("functions/roles.sql"),
];
/// The revision of the functions. Raise it in each release that changes one. A program never replaces functions of a
/// higher revision than its own.
pub(super) const REVISION: i32 = 1;
/// A hash of the functions' source. It distinguishes builds with the same `REVISION`, so that an edit also takes effect
/// between releases.
pub(super) static DIGEST: LazyLock<Vec<u8>> = LazyLock::new(|| Sha256::digest(FUNCTIONS.concat()).to_vec());

/// Starts the single transaction in which a migration runs. The lock timeout is short because the application's
/// own statements would queue behind us while we wait for a table lock.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '2s';
    SET LOCAL statement_timeout = 0;
    SET LOCAL idle_in_transaction_session_timeout = '30s';
    SET LOCAL client_min_messages = warning;
    SET LOCAL standard_conforming_strings = on";

/// Takes the lock for migrating, and makes the schema and its list of migrations if they are missing. The lock belongs to the
/// transaction, because a session-level lock does not work through a transaction pooler.
pub(super) const PREPARE: &str = "
    SELECT pg_advisory_xact_lock(hashtextextended('outboxd migrate', 0));
    -- CREATE SCHEMA IF NOT EXISTS needs a right on the database even when there is nothing to create.
    DO $$ BEGIN IF to_regnamespace('outbox') IS NULL THEN CREATE SCHEMA outbox; END IF; END $$;
    -- When an admin upgrades, what is new must belong to the role that has the rest.
    SELECT set_config('role', pg_get_userbyid(relowner), true) FROM pg_class
    WHERE oid = to_regclass('outbox.migrations') AND pg_get_userbyid(relowner) <> current_user;
    CREATE TABLE IF NOT EXISTS outbox.migrations (
        version bigint PRIMARY KEY, description text NOT NULL, installed_on timestamptz NOT NULL DEFAULT now(),
        success boolean NOT NULL, checksum bytea NOT NULL, execution_time bigint NOT NULL
    )";

/// Lists the functions that PostgreSQL would let anyone execute when they are new, and should not. A trigger function must stay so.
pub(super) const LIST_FUNCTIONS: &str = "SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace AND prorettype <> 'trigger'::regtype";

async fn fetch<T: FromRow>(client: &mut Client, query: Query<'_>) -> Result<Vec<T>> {
    decode(&client.rows(&query).await?)
}

impl Database {
    /// Applies the missing migrations and the functions, all in one transaction.
    pub async fn migrate(&self) -> Result<()> {
        let mut client = self.connect_directly().await?;
        client.script(BEGIN).await?;
        client.script(PREPARE).await?;
        let applied: Vec<(i64, Vec<u8>)> =
            fetch(&mut client, query("SELECT version, checksum FROM outbox.migrations")).await?;
        for (version, name, sql) in MIGRATIONS {
            let checksum = Sha384::digest(sql).to_vec();
            match applied.iter().find(|(applied, _)| *applied == version) {
                Some((_, stored)) if *stored == checksum => {}
                Some(_) => return Err(Error::ForeignMigration(version)),
                None => {
                    client.script(sql).await?;
                    let insert = query("INSERT INTO outbox.migrations VALUES ($1, $2, now(), true, $3, -1)");
                    client.rows(&insert.bind(version).bind(name).bind(checksum)).await?;
                }
            }
        }
        apply_functions(&mut client).await?;
        if applied.is_empty() {
            // The schema is new, so no other server can have issued ids from it. Writing the first epoch here lets the
            // sequences start at 1. Beginning an epoch in the usual way would advance them to a value derived from the
            // current time.
            client.script("SELECT outbox.write_epoch(0)").await?;
        }
        Ok(client.script("COMMIT").await?)
    }

    /// Returns the install that owns the database, without requiring an up-to-date schema. Returns `None` if there is
    /// no owner or no schema.
    pub async fn owner_before_migration(&self) -> Result<Option<String>> {
        let mut client = self.connect_directly().await?;
        match tokio::time::timeout(DEADLINE, fetch(&mut client, query("SELECT install FROM outbox.owner"))).await {
            Ok(Err(error)) if error.is_missing_schema() => Ok(None),
            Ok(owner) => Ok(owner?.pop().map(|(owner,)| owner)),
            Err(_) => {
                client.abandon().await;
                Err(Error::TimedOut)
            }
        }
    }
}

/// Creates or replaces all functions, unless the database has a newer revision. A replaced function keeps its grants,
/// but PostgreSQL lets anyone execute a new one, so that default is revoked, except from a trigger function.
async fn apply_functions(client: &mut Client) -> Result<()> {
    let newer = query("SELECT revision FROM outbox.functions WHERE revision > $1").bind(REVISION);
    if !client.rows(&newer).await?.is_empty() {
        return Ok(());
    }
    let before: Vec<(String,)> = fetch(client, query(LIST_FUNCTIONS)).await?;
    for file in FUNCTIONS {
        client.script(file).await?;
    }
    for (signature,) in
        fetch(client, query(LIST_FUNCTIONS)).await?.into_iter().filter(|function| !before.contains(function))
    {
        client.script(&format!("REVOKE ALL ON FUNCTION {signature} FROM PUBLIC")).await?;
    }
    let insert = query(
        "INSERT INTO outbox.functions (revision, digest) VALUES ($1, $2)
         ON CONFLICT (only_row) DO UPDATE SET revision = $1, digest = $2",
    );
    Ok(client.rows(&insert.bind(REVISION).bind(&*DIGEST)).await.map(drop)?)
}

impl Connection {
    /// Fails with `NotMigrated` unless the schema is up to date. A newer schema is accepted, because each schema keeps
    /// the previous release working.
    pub(super) async fn check_schema(&mut self) -> Result<()> {
        let statement = query(
            "SELECT FROM outbox.migrations, outbox.functions
             WHERE version = $1 AND (revision > $2 OR (revision = $2 AND digest = $3))",
        );
        match self.rows_before_epoch(statement.bind(VERSION).bind(REVISION).bind(&*DIGEST)).await {
            Ok(rows) if !rows.is_empty() => Ok(()),
            Err(error) if !error.is_missing_schema() => Err(error),
            _ => Err(Error::NotMigrated),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start of the SHA-384 of each released migration. Add to it at a release, and never change it.
    const RELEASED: [&str; 8] = [
        "3455e56737fe185904d5b89f",
        "5689384b9014217366134fac",
        "6bb3a63de092672fbcdcca8f",
        "f523460dec95b9a37196f948",
        "31f2dc9a7a85a3efc238978e",
        "c86fd5a31e9a65a958836613",
        "94bc16335fd6eb8f0537faa2",
        "0ad8c14eef82e6dde01b01d5",
    ];
    /// The last released revision of the functions, and the start of its digest. It is 0 and empty because that release
    /// defined all its functions in its migrations.
    const RELEASED_FUNCTIONS: (i32, &str) = (0, "");

    #[test]
    fn a_released_migration_is_never_edited() {
        for ((version, _, sql), released) in MIGRATIONS.iter().zip(RELEASED) {
            let checksum = hex::encode(Sha384::digest(sql));
            assert!(
                checksum.starts_with(released),
                "migration {version} is released: undo the edit, and add a new one"
            );
        }
    }

    #[test]
    fn functions_that_differ_from_the_released_ones_have_a_higher_revision() {
        let (revision, digest) = RELEASED_FUNCTIONS;
        let is_released = REVISION == revision && hex::encode(&*DIGEST).starts_with(digest);
        assert!(is_released || REVISION > revision, "the functions have changed since the release: raise REVISION");
    }

    #[test]
    fn new_migrations_define_no_functions() {
        for (version, _, sql) in MIGRATIONS.iter().filter(|(version, ..)| *version > 8) {
            assert!(!sql.contains("CREATE FUNCTION") && !sql.contains("REPLACE FUNCTION"), "migration {version}");
        }
    }
}
