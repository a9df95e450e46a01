//! Bringing the schema up to date. A released migration is never edited, and each leaves the release before it working.

use sqlx::{
    Connection as _, Executor, SqlSafeStr,
    migrate::{Migration, MigrationType, Migrator},
};

use super::{Database, Error, Result};

const MIGRATIONS: [(i64, &str, &str); 8] = [
    (1, "publishing", include_str!("migrations/0001_publishing.sql")),
    (2, "subscriptions", include_str!("migrations/0002_subscriptions.sql")),
    (3, "routing", include_str!("migrations/0003_routing.sql")),
    (4, "sending", include_str!("migrations/0004_sending.sql")),
    (5, "retention", include_str!("migrations/0005_retention.sql")),
    (6, "channels", include_str!("migrations/0006_channels.sql")),
    (7, "api", include_str!("migrations/0007_api.sql")),
    (8, "event types", include_str!("migrations/0008_event_types.sql")),
];
pub const VERSION: i64 = MIGRATIONS[MIGRATIONS.len() - 1].0;

/// One transaction with a lock of its own, since sqlx's session lock does not survive a transaction pooler. Waiting
/// long for a table would make the application's own statements queue behind us.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '2s';
    SET LOCAL idle_in_transaction_session_timeout = '30s';
    SET LOCAL client_min_messages = warning;
    SELECT pg_advisory_xact_lock(hashtextextended('outboxd migrate', 0));
    -- CREATE SCHEMA IF NOT EXISTS needs a right on the database even when there is nothing to create.
    DO $$ BEGIN IF to_regnamespace('outbox') IS NULL THEN CREATE SCHEMA outbox; END IF; END $$";

impl Database {
    pub async fn migrate(&self) -> Result<()> {
        let migrations = MIGRATIONS.map(|(version, name, sql)| {
            Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
        });
        let mut migrator = Migrator::with_migrations(migrations.into());
        // The application may keep its own sqlx migrations in the default table.
        migrator.dangerous_set_table_name("outbox.migrations");
        migrator.set_ignore_missing(true).set_locking(false);

        let mut connection = self.connect_directly().await?;
        let mut transaction = connection.begin_with(BEGIN).await?;
        migrator.run_direct(None, &mut *transaction, false).await?;
        transaction.commit().await?;
        Ok(connection.close().await?)
    }

    pub async fn check_schema(&self) -> Result<()> {
        let mut connection = self.connect_directly().await?;
        let found = connection
            .fetch_optional(sqlx::query("SELECT FROM outbox.migrations WHERE version = $1").bind(VERSION))
            .await;
        connection.close().await.ok();
        match found.map_err(Error::from) {
            Ok(Some(_)) => Ok(()),
            Err(error) if !error.is_missing_table() => Err(error),
            _ => Err(Error::NotMigrated),
        }
    }
}
