//! What can go wrong in the database.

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
        // As `outbox.check_epoch` raises it.
        if error.is(&SqlState::from_code("OB001")) { Self::EpochEnded } else { Self::Postgres(error) }
    }
}

/// Events that repeat an id, and are not the event that has it.
pub struct Conflict<'a> {
    pub message: &'a str,
    /// Among the events that were published together.
    pub places: Vec<usize>,
}

impl Error {
    /// The SQLSTATE, if the server refused the statement.
    fn code(&self) -> Option<&str> {
        let Self::Postgres(error) = self else { return None };
        Some(error.refusal()?.code().code())
    }

    /// Whether a lock could not be had, which another try may cure.
    pub fn is_contention(&self) -> bool {
        matches!(self.code(), Some("55P03" | "40P01"))
    }

    /// Whether what some row holds may be the cause, so that the same statement could succeed for other rows. The classes
    /// are those of bad values, constraints, limits, triggers and damaged data.
    pub fn is_about_a_row(&self) -> bool {
        let is_of = |code: &str| ["22", "23", "27", "54", "P0", "XX"].iter().any(|class| code.starts_with(class));
        matches!(self, Self::UnreadableRow(_)) || self.code().is_some_and(is_of)
    }

    /// Whether some text has a character that the database cannot store, or bytes that we cannot read.
    pub fn is_about_encoding(&self) -> bool {
        matches!(self, Self::Postgres(error) if error.is_about_encoding())
    }

    /// Whether other connections may lead to a server that is gone, or that is no longer the primary.
    pub(super) fn casts_doubt_on_server(&self) -> bool {
        matches!(self, Self::TimedOut | Self::EpochEnded) || self.code() == Some("25006") || self.is_missing_schema()
    }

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
