//! Converts outboxd's own types to and from column values.

use std::error::Error;

use bytes::BytesMut;
use serde::de::DeserializeOwned;
use tokio_postgres::types::{FromSql, IsNull, Json, ToSql, Type, accepts, to_sql_checked};

use crate::{
    filter::timeline::Boundary,
    postgres::{SqlType, from_row},
    resources::{DeletionPolicy, Identity, Kind, OrderBy},
};

type Converted<T> = Result<T, Box<dyn Error + Sync + Send>>;

from_row!(Identity { kind, namespace, name });
from_row!(Boundary { last_event, running, unseen_xid, next_xid });

/// Returns the kinds of resource that this release knows, so that queries can skip rows of a newer release's kinds.
///
/// That skips customers' endpoints too. A query must still say `kind <> 'CustomerEndpoint'` to use the index that has none.
pub fn known_kinds() -> Vec<&'static str> {
    Kind::ALL.map(Kind::as_str).to_vec()
}

impl FromSql<'_> for Kind {
    fn from_sql(_: &Type, raw: &[u8]) -> Converted<Self> {
        let mut kinds = Kind::ALL.into_iter().chain([Kind::CustomerEndpoint]);
        Ok(kinds.find(|kind| kind.as_str().as_bytes() == raw).ok_or("unknown kind of subscription")?)
    }

    accepts!(TEXT);
}

/// Stores an enum as the name of its variant.
macro_rules! as_text {
    ($($type:ty),*) => {$(
        impl SqlType for $type {
            const TYPE: Type = Type::TEXT;
            const ARRAY: Type = Type::TEXT_ARRAY;
        }

        impl ToSql for $type {
            fn to_sql(&self, type_: &Type, out: &mut BytesMut) -> Converted<IsNull> {
                format!("{self:?}").to_sql(type_, out)
            }

            accepts!(TEXT);
            to_sql_checked!();
        }

        impl FromSql<'_> for $type {
            fn from_sql(_: &Type, raw: &[u8]) -> Converted<Self> {
                Ok(serde_json::from_value(str::from_utf8(raw)?.into())?)
            }

            accepts!(TEXT);
        }
    )*};
}

as_text!(OrderBy, DeletionPolicy);

/// A customer's id, which is stored as UTF-8 in a `bytea`.
pub struct CustomerId(pub String);

impl FromSql<'_> for CustomerId {
    fn from_sql(_: &Type, raw: &[u8]) -> Converted<Self> {
        Ok(Self(str::from_utf8(raw)?.to_owned()))
    }

    accepts!(BYTEA);
}

/// A PostgreSQL transaction id. An `xid8` has the same wire format as a `bigint`, so it is decoded as one.
pub struct TransactionId(pub i64);

impl FromSql<'_> for TransactionId {
    fn from_sql(type_: &Type, raw: &[u8]) -> Converted<Self> {
        i64::from_sql(type_, raw).map(Self)
    }

    accepts!(XID8);
}

/// A `jsonb` column that reads as `T::default()` if it is NULL or malformed, so that one damaged row does not fail the
/// query for all the others. Use it only for data that reports on delivery, never for data that controls it.
#[derive(Clone, Debug, Default)]
pub struct Lenient<T>(pub T);

impl<T: DeserializeOwned + Default> FromSql<'_> for Lenient<T> {
    fn from_sql(type_: &Type, raw: &[u8]) -> Converted<Self> {
        Ok(Self(Json::<T>::from_sql(type_, raw).map(|json| json.0).unwrap_or_default()))
    }

    fn from_sql_null(_: &Type) -> Converted<Self> {
        Ok(Self::default())
    }

    accepts!(JSONB);
}
