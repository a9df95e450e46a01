//! Errors from connecting to a PostgreSQL server or running a statement on it.

use tokio_postgres::error::{DbError, SqlState};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Driver(#[from] tokio_postgres::Error),
    /// No host of the URL could be used. The message gives the cause for each host.
    #[error("{0}")]
    Connect(String),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Returns the server's message or the underlying cause, because the driver's own message is only a category, such as
/// "db error".
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

impl Error {
    /// Returns the error that the server reported, or `None` for any other failure, such as a lost connection.
    pub fn refusal(&self) -> Option<&DbError> {
        let Self::Driver(error) = self else { return None };
        error.as_db_error()
    }

    /// Returns whether the server reported an error with this SQLSTATE code.
    pub fn is(&self, state: &SqlState) -> bool {
        self.refusal().is_some_and(|refusal| refusal.code() == state)
    }

    /// Whether some text could not be converted between UTF-8 and the database's encoding, or held a NUL.
    pub fn is_about_encoding(&self) -> bool {
        self.is(&SqlState::UNTRANSLATABLE_CHARACTER) || self.is(&SqlState::CHARACTER_NOT_IN_REPERTOIRE)
    }
}
