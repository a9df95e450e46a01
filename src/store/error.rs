//! The store's error type, and the tests that classify an error by its SQLSTATE.

use crate::postgres::{self, SqlState};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Postgres(postgres::Error),
    #[error("a row cannot be read: {0}")]
    UnreadableRow(postgres::Error),
    #[error("a row that was there a moment ago is gone")]
    MissingRow,
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("the database has been restarted, failed over or restored")]
    EpochEnded,
    #[error(
        "the outbox schema is missing or older than this program; run `outboxd migrate`, or wait for the operator to"
    )]
    NotMigrated,
    #[error("the database's migration {0} differs from this program's; is the schema `outbox` another program's?")]
    ForeignMigration(i64),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        // `outbox.check_epoch` raises this custom SQLSTATE.
        if error.is(&SqlState::from_code("OB001")) { Self::EpochEnded } else { Self::Postgres(error) }
    }
}

/// A publish was refused because some of its events reuse the id of a different event.
pub struct Conflict<'a> {
    pub message: &'a str,
    /// The indexes of those events, from 0, in the batch that was published.
    pub places: Vec<usize>,
}

impl Error {
    /// The SQLSTATE, if the server refused the statement.
    fn code(&self) -> Option<&str> {
        let Self::Postgres(error) = self else { return None };
        Some(error.refusal()?.code().code())
    }

    /// Whether the statement hit a lock timeout or a deadlock, so that a retry may succeed.
    pub fn is_contention(&self) -> bool {
        matches!(self.code(), Some("55P03" | "40P01"))
    }

    /// Whether the contents of one row may be the cause, so that the same statement could succeed for other rows. The
    /// SQLSTATE classes are those for bad values, constraints, triggers, limits and damaged data.
    pub fn is_about_a_row(&self) -> bool {
        let is_row_error_class =
            |code: &str| ["22", "23", "27", "54", "P0", "XX"].iter().any(|class| code.starts_with(class));
        matches!(self, Self::UnreadableRow(_)) || self.code().is_some_and(is_row_error_class)
    }

    /// Whether some text has a character that the database cannot store, or bytes that we cannot read.
    pub fn is_about_encoding(&self) -> bool {
        matches!(self, Self::Postgres(error) if error.is_about_encoding())
    }

    /// Whether the error suggests that the server is gone or is no longer the primary, in which case the other pooled
    /// connections should not be reused either.
    pub(super) fn suggests_server_changed(&self) -> bool {
        matches!(self, Self::TimedOut | Self::EpochEnded) || self.code() == Some("25006") || self.is_missing_schema()
    }

    /// Returns the details if this error is a publish that reused an event id. The SQL function raises that as a unique
    /// violation without a constraint name, and lists the events' indexes as JSON in the error's detail.
    pub fn conflict(&self) -> Option<Conflict<'_>> {
        let Self::Postgres(error) = self else { return None };
        let refusal =
            error.refusal().filter(|it| *it.code() == SqlState::UNIQUE_VIOLATION && it.constraint().is_none())?;
        let places = refusal.detail().and_then(|places| serde_json::from_str(places).ok()).unwrap_or_default();
        Some(Conflict { message: refusal.message(), places })
    }

    /// Whether the schema, or a table or function of it, does not exist.
    pub(super) fn is_missing_schema(&self) -> bool {
        matches!(self.code(), Some("3F000" | "42P01" | "42883"))
    }

    pub fn is_missing_privilege(&self) -> bool {
        self.code() == Some("42501")
    }
}
