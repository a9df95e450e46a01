//! Stores the specs of EventTypes, and lists the event types that are declared or have been seen.

use std::time::Duration;

use jiff::Timestamp;
use uuid::Uuid;

use super::{Connection, Lenient, Result};
use crate::{
    postgres::{Interval, from_row, query},
    resources::Mismatch,
};

/// How long a dispatcher may use its cached EventTypes before it checks for changes. A new spec takes effect this long
/// after it is written, so that no dispatcher is still using the old one by then.
pub const CACHE_TTL: Duration = Duration::from_millis(500);
const VERSIONS_KEPT: i64 = 16;
pub const MOST_LISTED: i64 = 1000;

/// One version of an EventType's spec, which is in force from `since` until the next version.
#[derive(Clone)]
pub struct Version {
    pub id: i64,
    pub namespace: String,
    pub type_: String,
    pub name: String,
    pub since: Timestamp,
    pub digest: Uuid,
    pub last_mismatch: Lenient<Option<Mismatch>>,
}

from_row!(|row| Version { id, namespace, type_: row.try_get("type")?, name, since, digest, last_mismatch });

pub struct KnownType {
    pub type_: String,
    pub seen_at: Option<Timestamp>,
    /// This field and the next two come from the type's EventType, and are empty if it has none.
    pub name: Option<String>,
    pub spec: Option<String>,
    pub last_mismatch: Lenient<Option<Mismatch>>,
}

from_row!(|row| KnownType { type_: row.try_get("type")?, seen_at, name, spec, last_mismatch });

/// An EventType whose latest spec is not in force.
#[derive(PartialEq, Eq, Hash)]
pub struct UnreadyType {
    pub namespace: String,
    pub name: String,
    pub type_: String,
    pub problem: String,
}

from_row!(|row| UnreadyType { namespace, name, type_: row.try_get("type")?, problem });

impl Connection {
    /// Returns the EventTypes that are not Ready, of one namespace or, with `None`, of all.
    pub async fn unready_types(&mut self, namespace: Option<&str>) -> Result<Vec<UnreadyType>> {
        let statement = query("SELECT * FROM outbox.unready_event_types WHERE namespace = coalesce($1, namespace)");
        self.all(statement.bind(namespace)).await
    }

    pub async fn note_unready_type(&mut self, row: &UnreadyType) -> Result<()> {
        let statement = query(
            "INSERT INTO outbox.unready_event_types VALUES ($1, $2, $3, $4)
             ON CONFLICT (namespace, name) DO UPDATE SET type = $3, problem = $4",
        );
        self.run(statement.bind(&row.namespace).bind(&row.name).bind(&row.type_).bind(&row.problem)).await
    }

    pub async fn forget_unready_type(&mut self, row: &UnreadyType) -> Result<()> {
        let statement = query("DELETE FROM outbox.unready_event_types WHERE (namespace, name) = ($1, $2)");
        self.run(statement.bind(&row.namespace).bind(&row.name)).await
    }

    /// Returns a cheap marker that changes whenever the result of `type_versions` does, except when only a
    /// `last_mismatch` has changed.
    pub async fn type_versions_mark(&mut self) -> Result<(i64, i64)> {
        self.one(query("SELECT count(*), coalesce(max(id), 0) FROM outbox.event_types")).await
    }

    /// Returns every stored version of every EventType, oldest first.
    pub async fn type_versions(&mut self) -> Result<Vec<Version>> {
        self.all(query(
            "SELECT id, namespace, type, name, since, digest, last_mismatch FROM outbox.event_types ORDER BY id",
        ))
        .await
    }

    pub async fn type_spec(&mut self, version: i64) -> Result<Option<String>> {
        Ok(self.column(query("SELECT spec FROM outbox.event_types WHERE id = $1").bind(version)).await?.pop())
    }

    /// Stores a new version of an EventType, which takes effect after `CACHE_TTL`. Only the newest `VERSIONS_KEPT`
    /// versions are kept.
    pub async fn declare_type(
        &mut self,
        namespace: &str,
        type_: &str,
        name: &str,
        spec: &str,
        digest: Uuid,
    ) -> Result<()> {
        let statement = query(
            "WITH outdated AS (
                 DELETE FROM outbox.event_types WHERE id IN (
                     SELECT id FROM outbox.event_types WHERE namespace = $1 AND type = $2 ORDER BY id DESC OFFSET $7 - 1
                 )
             )
             INSERT INTO outbox.event_types (namespace, type, name, spec, digest, since) VALUES ($1, $2, $3, $4, $5, now() + $6)",
        );
        let statement = statement.bind(namespace).bind(type_).bind(name).bind(self.charset().escape(spec)).bind(digest);
        self.run(statement.bind(Interval(CACHE_TTL)).bind(VERSIONS_KEPT)).await
    }

    pub async fn undeclare_type(&mut self, namespace: &str, type_: &str) -> Result<()> {
        self.run(query("DELETE FROM outbox.event_types WHERE namespace = $1 AND type = $2").bind(namespace).bind(type_))
            .await
    }

    pub async fn note_mismatch(&mut self, version: i64, mismatch: &Mismatch) -> Result<()> {
        self.run(
            query("UPDATE outbox.event_types SET last_mismatch = $2 WHERE id = $1")
                .bind(version)
                .bind(self.charset().escape_json(mismatch)),
        )
        .await
    }

    /// Returns up to `MOST_LISTED` of a namespace's event types, sorted by type. If there are more, the declared types
    /// are kept in preference to those that have only been seen.
    pub async fn known_types(&mut self, namespace: &str) -> Result<Vec<KnownType>> {
        let statement = query(
            "SELECT * FROM (
                 SELECT type, seen_at, name, spec, last_mismatch
                 FROM (SELECT DISTINCT ON (type) * FROM outbox.event_types WHERE namespace = $1 ORDER BY type, id DESC) declared
                 FULL JOIN (SELECT * FROM outbox.seen_types WHERE namespace = $1) seen USING (type)
                 ORDER BY name IS NULL, type LIMIT $2
             ) listed ORDER BY type",
        );
        self.all(statement.bind(namespace).bind(MOST_LISTED)).await
    }

    /// Returns up to `MOST_LISTED` each of a namespace's declared types and of those that have been seen.
    pub async fn declared_and_seen(&mut self, namespace: &str) -> Result<(Vec<String>, Vec<String>)> {
        let statement = query(
            "SELECT ARRAY(SELECT DISTINCT type FROM outbox.event_types WHERE namespace = $1 LIMIT $2),
             ARRAY(SELECT type FROM outbox.seen_types WHERE namespace = $1 LIMIT $2)",
        );
        self.one(statement.bind(namespace).bind(MOST_LISTED)).await
    }

    /// Returns the declared and seen types of each namespace that has any. A list is cut off at `MOST_LISTED + 1`
    /// entries, so that the caller can tell when it is over the limit.
    pub async fn type_names(&mut self) -> Result<Vec<(String, Vec<String>)>> {
        let statement = query(
            "SELECT namespace, (array_agg(type ORDER BY type))[:$1::integer + 1] FROM (
                 SELECT namespace, type FROM outbox.event_types
                 UNION SELECT namespace, type FROM outbox.seen_types WHERE NOT starts_with(type, 'outboxd.')
             ) known GROUP BY namespace",
        );
        self.all(statement.bind(MOST_LISTED)).await
    }
}
