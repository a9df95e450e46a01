//! The database layer, which holds all SQL except the relay's and the library's.
//!
//! The frequently run statements are SQL functions in `functions/`, where their locking is explained.

pub mod activity;
mod captures;
pub mod changes;
mod charset;
mod columns;
mod connection;
pub mod consents;
pub mod customers;
mod database;
pub mod deliveries;
pub mod discovery;
pub mod endpoint_leases;
pub mod endpoints;
pub mod erasure;
mod error;
pub mod event_types;
pub mod events;
mod fresh;
pub mod idempotency;
pub mod leases;
pub mod migrate;
pub mod new_deliveries;
mod orphans;
pub mod owner;
mod pool;
pub mod portals;
mod publish;
pub mod queue;
pub mod redelivery;
pub mod retention;
pub mod routing;
pub mod schema_script;
pub mod scope;
pub mod search;
pub mod sources;
pub mod stats;
pub mod subscriptions;
pub mod tokens;
mod webhook_ids;

use self::columns::known_kinds;
pub use self::{
    charset::Charset,
    columns::Lenient,
    connection::{Connection, Reading, RoutingLock},
    database::Database,
    error::{Error, Result},
    pool::Epoch,
};
