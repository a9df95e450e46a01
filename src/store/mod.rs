//! All SQL. The statements that run all the time are functions in `migrations/`, where their locking is explained.

pub mod activity;
pub mod changes;
mod connection;
pub mod deliveries;
mod error;
pub mod event_types;
pub mod events;
pub mod leases;
pub mod migrate;
pub mod owner;
mod publish;
pub mod queue;
pub mod retention;
pub mod routing;
pub mod scope;
pub mod search;
pub mod standing;
mod strays;
pub mod subscriptions;

use sqlx::{FromRow, Row, postgres::PgRow};

pub use self::{
    connection::{Connection, Database, Turn},
    error::{Error, Result},
};
use crate::resources::{Identity, Kind};

impl FromRow<'_, PgRow> for Identity {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let kind = Kind::named(row.try_get("kind")?)
            .ok_or_else(|| sqlx::Error::Decode("unknown kind of subscription".into()))?;
        Ok(Self { kind, namespace: row.try_get("namespace")?, name: row.try_get("name")? })
    }
}

/// For queries to skip the rows of kinds that only a newer release knows.
fn known_kinds() -> Vec<&'static str> {
    Kind::ALL.map(Kind::as_str).to_vec()
}

/// A `jsonb` column that reads as the default if someone has written nonsense into it, so that one row stops no other.
#[derive(Clone, Debug, Default)]
pub struct Lenient<T>(pub T);

impl<T: serde::de::DeserializeOwned + Default> sqlx::Decode<'_, sqlx::Postgres> for Lenient<T> {
    fn decode(value: sqlx::postgres::PgValueRef<'_>) -> std::result::Result<Self, sqlx::error::BoxDynError> {
        Ok(Self(
            <sqlx::types::Json<T> as sqlx::Decode<sqlx::Postgres>>::decode(value)
                .map(|json| json.0)
                .unwrap_or_default(),
        ))
    }
}

impl<T> sqlx::Type<sqlx::Postgres> for Lenient<T> {
    fn type_info() -> sqlx::postgres::PgTypeInfo {
        <sqlx::types::Json<T> as sqlx::Type<sqlx::Postgres>>::type_info()
    }
}
