//! Stores the WebhookSources, and the counts of the requests that they have accepted and refused.

use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;
use uuid::Uuid;

use super::{Connection, Lenient, Result, leases::LEASE};
use crate::{
    postgres::{Interval, from_row, query},
    resources::{Refusal, RefusalCause, SourceName},
};

/// How long a dispatcher may use its copy of the sources before it checks for changes.
pub const CACHE_TTL: Duration = Duration::from_millis(500);

from_row!(SourceName { namespace, name });

/// What the operator writes of a source.
#[derive(Clone, PartialEq)]
pub struct SourceSpecRow {
    pub uid: String,
    pub generation: i64,
    pub sealed: Option<Vec<u8>>,
    pub provider: String,
    pub suspend: bool,
    pub problem: Option<String>,
}

from_row!(SourceSpecRow { uid, generation, sealed, provider, suspend, problem });

pub struct StoredSource {
    pub name: SourceName,
    pub revision: Uuid,
    pub row: SourceSpecRow,
}

from_row!(|row| StoredSource { name: SourceName::from_row(row)?, revision, row: SourceSpecRow::from_row(row)? });

pub struct SourceStats {
    pub name: SourceName,
    pub revision: Uuid,
    /// Whether every dispatcher has had the time to read this revision.
    pub is_in_force: bool,
    pub provider: String,
    pub suspend: bool,
    pub problem: Option<String>,
    pub accepted: i64,
    pub refused: i64,
    pub last_accepted_at: Option<Timestamp>,
    /// The last refusal for each cause, newest first.
    pub refusals: Lenient<Vec<Refusal>>,
}

from_row!(|row| SourceStats {
    name: SourceName::from_row(row)?,
    revision,
    is_in_force,
    provider,
    suspend,
    problem,
    accepted,
    refused,
    last_accepted_at,
    refusals,
});

/// Some requests to one source that all had the same outcome.
#[derive(Serialize)]
pub struct RequestCount<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub uid: &'a str,
    /// None if they were accepted.
    pub cause: Option<RefusalCause>,
    pub count: i64,
    pub last_at: Timestamp,
    pub message: &'a str,
}

impl Connection {
    pub async fn source(&mut self, source: &SourceName) -> Result<Option<StoredSource>> {
        let statement = query("SELECT * FROM outbox.sources WHERE (namespace, name) = ($1, $2)");
        Ok(self.all(statement.bind(&source.namespace).bind(&source.name)).await?.pop())
    }

    pub async fn sources(&mut self) -> Result<Vec<StoredSource>> {
        self.all(query("SELECT * FROM outbox.sources")).await
    }

    /// Returns a number that changes whenever the result of `sources` does.
    pub async fn sources_mark(&mut self) -> Result<i64> {
        self.value(query("SELECT coalesce(bit_xor(uuid_hash_extended(revision, 0)), 0) FROM outbox.sources")).await
    }

    /// Writes a source's row, and returns its new revision. The counts of an earlier source of that name are kept.
    pub async fn save_source(&mut self, source: &SourceName, row: &SourceSpecRow) -> Result<Uuid> {
        let statement = query(
            "INSERT INTO outbox.sources (namespace, name, uid, generation, sealed, provider, suspend, problem, revision, revised_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, gen_random_uuid(), clock_timestamp())
             ON CONFLICT (namespace, name) DO UPDATE SET uid = $3, generation = $4, sealed = $5, provider = $6, suspend = $7,
                 problem = $8, revision = excluded.revision, revised_at = excluded.revised_at
             RETURNING revision",
        );
        let statement = statement.bind(&source.namespace).bind(&source.name).bind(&row.uid).bind(row.generation);
        self.value(statement.bind(&row.sealed).bind(&row.provider).bind(row.suspend).bind(&row.problem)).await
    }

    /// Removes a source, unless it has been written again since `revision`.
    pub async fn delete_source(&mut self, source: &SourceName, revision: Uuid) -> Result<()> {
        let statement = query("DELETE FROM outbox.sources WHERE (namespace, name, revision) = ($1, $2, $3)");
        self.run(statement.bind(&source.namespace).bind(&source.name).bind(revision)).await
    }

    /// Returns the sources of one namespace or, with `None`, of all.
    pub async fn source_stats(&mut self, namespace: Option<&str>) -> Result<Vec<SourceStats>> {
        let statement = query(
            "SELECT namespace, name, revision, revised_at < now() - $2 AS is_in_force, provider, suspend, problem, accepted,
                 last_accepted_at, refused, refusals
             FROM outbox.sources s, LATERAL (
                 SELECT coalesce(sum(count), 0)::bigint AS refused,
                     jsonb_agg(jsonb_build_object('time', last_at, 'cause', cause, 'message', message) ORDER BY last_at DESC) AS refusals
                 FROM outbox.source_refusals r WHERE (r.namespace, r.name) = (s.namespace, s.name)
             ) r
             WHERE namespace = coalesce($1, namespace) ORDER BY namespace, name",
        );
        // A dispatcher's copy lasts `CACHE_TTL` from the end of the query that read it, so that query gets as long again.
        self.all(statement.bind(namespace).bind(Interval(2 * CACHE_TTL))).await
    }

    /// Returns the URL of the public listener, which is empty if it is not known, or `None` if no live dispatcher has one.
    pub async fn public_url(&mut self) -> Result<Option<String>> {
        let statement = query(
            "SELECT public_url FROM outbox.dispatchers WHERE public_url IS NOT NULL AND seen_at > now() - $1
             ORDER BY started_at DESC LIMIT 1",
        );
        Ok(self.column(statement.bind(Interval(LEASE))).await?.pop())
    }

    /// `counts` must be sorted by source.
    pub async fn count_requests(&mut self, counts: &[RequestCount<'_>]) -> Result<()> {
        self.run(query("SELECT outbox.count_requests($1)").bind(self.charset().escape_json(&counts))).await
    }
}
