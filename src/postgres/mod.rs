//! A client of any PostgreSQL server: outboxd's own database, or the one that a relay reads.
//!
//! It is built on tokio-postgres, which can cancel a statement, send several in one round trip, and leave TLS to us.

mod client;
mod error;
mod parameters;
mod password_file;
mod query;
mod settings;
mod tls;

pub use tokio_postgres::{Row, error::SqlState, types::Json};

pub(crate) use self::query::from_row;
pub use self::{
    client::Client,
    error::{Error, Result},
    query::{FromRow, Interval, Query, SqlType, query},
    settings::Settings,
};
