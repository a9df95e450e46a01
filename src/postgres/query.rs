//! A SQL statement with its bound parameters, and the conversion of result rows to Rust types.

use std::{borrow::Cow, time::Duration};

use bytes::{BufMut, BytesMut};
use tokio_postgres::{
    Row,
    types::{FromSqlOwned, IsNull, Json, ToSql, Type, accepts, to_sql_checked},
};

use super::Result;

pub struct Query<'a> {
    sql: Cow<'static, str>,
    types: Vec<Type>,
    values: Vec<Box<dyn ToSql + Send + Sync + 'a>>,
}

pub fn query<'a>(sql: impl Into<Cow<'static, str>>) -> Query<'a> {
    Query { sql: sql.into(), types: Vec::new(), values: Vec::new() }
}

impl<'a> Query<'a> {
    /// Binds the next parameter (`$1`, then `$2`, and so on). Its SQL type is derived from the Rust type of `value`.
    pub fn bind<T: SqlType + ToSql + Send + Sync + 'a>(mut self, value: T) -> Self {
        self.types.push(T::TYPE);
        self.values.push(Box::new(value));
        self
    }

    pub(super) fn sql(&self) -> &str {
        &self.sql
    }

    pub(super) fn types(&self) -> &[Type] {
        &self.types
    }

    pub(super) fn values(&self) -> Vec<&(dyn ToSql + Sync)> {
        self.values.iter().map(|value| &**value as &(dyn ToSql + Sync)).collect()
    }
}

/// Maps a Rust type to the PostgreSQL type that its parameters are declared with, so that statements need no casts.
pub trait SqlType {
    const TYPE: Type;
    /// The PostgreSQL type of an array of this type.
    const ARRAY: Type;
}

macro_rules! sql_types {
    ($($rust:ty => $one:ident, $array:ident;)*) => {$(
        impl SqlType for $rust {
            const TYPE: Type = Type::$one;
            const ARRAY: Type = Type::$array;
        }
    )*};
}

sql_types! {
    bool => BOOL, BOOL_ARRAY;
    i16 => INT2, INT2_ARRAY;
    i32 => INT4, INT4_ARRAY;
    i64 => INT8, INT8_ARRAY;
    str => TEXT, TEXT_ARRAY;
    String => TEXT, TEXT_ARRAY;
    Cow<'_, str> => TEXT, TEXT_ARRAY;
    [u8] => BYTEA, BYTEA_ARRAY;
    Vec<u8> => BYTEA, BYTEA_ARRAY;
    uuid::Uuid => UUID, UUID_ARRAY;
    jiff::Timestamp => TIMESTAMPTZ, TIMESTAMPTZ_ARRAY;
    serde_json::Value => JSONB, JSONB_ARRAY;
    Interval => INTERVAL, INTERVAL_ARRAY;
}

impl<T> SqlType for Json<T> {
    const TYPE: Type = Type::JSONB;
    const ARRAY: Type = Type::JSONB_ARRAY;
}

impl<T: SqlType + ?Sized> SqlType for &T {
    const TYPE: Type = T::TYPE;
    const ARRAY: Type = T::ARRAY;
}

impl<T: SqlType> SqlType for Option<T> {
    const TYPE: Type = T::TYPE;
    const ARRAY: Type = T::ARRAY;
}

impl<T: SqlType> SqlType for [T] {
    const TYPE: Type = T::ARRAY;
    const ARRAY: Type = T::ARRAY;
}

impl<T: SqlType> SqlType for Vec<T> {
    const TYPE: Type = T::ARRAY;
    const ARRAY: Type = T::ARRAY;
}

/// A duration that is bound as a PostgreSQL `interval`.
#[derive(Debug)]
pub struct Interval(pub Duration);

impl ToSql for Interval {
    /// Writes the binary format of an interval: 64 bits of microseconds, then 32 bits each of days and months, which
    /// are always zero here.
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> std::result::Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.put_i64(self.0.as_micros().try_into()?);
        out.put_slice(&[0; 8]);
        Ok(IsNull::No)
    }

    accepts!(INTERVAL);
    to_sql_checked!();
}

/// A type that can be built from one result row.
pub trait FromRow: Sized {
    fn from_row(row: &Row) -> Result<Self>;
}

/// Implements `FromRow` for a struct. Each listed field is read from the column of the same name, unless it is written
/// as `field: expression`. The form that starts with `|row|` lets those expressions use the row.
macro_rules! from_row {
    ($type:ty { $($field:ident),* $(,)? }) => {
        $crate::postgres::from_row!(|row| $type { $($field),* });
    };
    (|$row:ident| $type:ty { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        impl $crate::postgres::FromRow for $type {
            fn from_row($row: &$crate::postgres::Row) -> $crate::postgres::Result<Self> {
                Ok(Self { $($field: $crate::postgres::from_row!(@field $row $field $($value)?)),* })
            }
        }
    };
    (@field $row:ident $field:ident) => { $row.try_get(stringify!($field))? };
    (@field $row:ident $field:ident $value:expr) => { $value };
}
pub(crate) use from_row;

/// Implements `FromRow` for tuples, whose elements are read by column position.
macro_rules! tuples {
    ($(($($type:ident $index:literal),*))*) => {$(
        impl<$($type: FromSqlOwned),*> FromRow for ($($type,)*) {
            fn from_row(row: &Row) -> Result<Self> {
                Ok(($(row.try_get($index)?,)*))
            }
        }
    )*};
}

tuples!((A 0) (A 0, B 1) (A 0, B 1, C 2));
