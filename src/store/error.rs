//! What can go wrong in the database.

use sqlx::migrate::MigrateError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Sql(#[from] sqlx::Error),
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("{0}")]
    Migration(#[from] MigrateError),
    #[error(
        "the outbox schema is missing or older than this program; run `outboxd migrate`, or wait for the operator to"
    )]
    NotMigrated,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn sql_state(&self) -> Option<String> {
        match self {
            Self::Sql(error)
            | Self::Migration(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _)) => {
                Some(error.as_database_error()?.code()?.into_owned())
            }
            _ => None,
        }
    }

    /// Whether a lock could not be had, which another try may cure.
    pub fn is_contention(&self) -> bool {
        matches!(self.sql_state().as_deref(), Some("55P03" | "40P01"))
    }

    /// Whether the server refused the statement, rather than failed to answer.
    pub fn is_refusal(&self) -> bool {
        self.sql_state().is_some()
    }

    /// The message of an id that was published before as another event.
    pub fn conflict(&self) -> Option<&str> {
        let Self::Sql(sqlx::Error::Database(error)) = self else { return None };
        (error.is_unique_violation() && error.constraint().is_none()).then(|| error.message())
    }

    pub(super) fn is_missing_table(&self) -> bool {
        self.sql_state().as_deref() == Some("42P01")
    }

    pub fn is_missing_privilege(&self) -> bool {
        self.sql_state().as_deref() == Some("42501")
    }
}
