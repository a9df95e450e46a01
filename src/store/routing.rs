//! Moves events from the inbox to the journal, and queues their deliveries.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;
use serde::Serialize;
use uuid::Uuid;

use super::{Connection, Result, RoutingLock, new_deliveries::NewDeliveries};
use crate::{
    event::{Event, erasure},
    filter::{
        dampen::{self, Dampers},
        timeline::Timeline,
    },
    postgres::{self, FromRow, Row, from_row, query},
    resources::{Failure, OrderBy, decode_strictly},
};

#[derive(Clone)]
pub struct RouteRow {
    pub id: i64,
    pub namespace: String,
    pub timeline: Timeline,
    pub order_by: Option<OrderBy>,
    /// If the subscription is catching up, the journal seq up to which it has read.
    pub behind: Option<i64>,
    /// Why this release cannot decode the row, if it cannot. `timeline` is then empty and must not be used for routing.
    pub unreadable: Option<String>,
}

impl FromRow for RouteRow {
    fn from_row(row: &Row) -> postgres::Result<Self> {
        let timeline = row.try_get("timeline").map_err(|_| "cannot be read".to_owned());
        let timeline =
            timeline.and_then(|json| decode_strictly(&json)).map_err(|why| format!("its stored filter {why}"));
        let order_by =
            row.try_get("order_by").map_err(|_| "its stored orderBy is not one that this release knows".to_owned());
        let read = timeline.and_then(|timeline| Ok((timeline, order_by?)));
        let (unreadable, (timeline, order_by)) = (read.as_ref().err().cloned(), read.unwrap_or_default());
        let (id, namespace) = (row.try_get("id")?, row.try_get("namespace")?);
        Ok(Self { id, namespace, timeline, order_by, behind: row.try_get("behind")?, unreadable })
    }
}

/// What the database answers when it has routed a batch.
pub struct Queued {
    pub last_change: i64,
    /// None if the batch had no deliveries.
    pub first_id: Option<i64>,
    pub at: Timestamp,
}

from_row!(Queued { last_change, first_id, at });

/// Counts the events that routing did not queue for one subscription, because of dampening or a filter error.
#[derive(Default)]
pub struct Skipped {
    pub dampened: i64,
    pub filter_errors: i64,
    pub last_filter_error: Option<Failure>,
}

pub struct Unrouted {
    pub events: i64,
    pub oldest_age_seconds: f64,
}

from_row!(Unrouted { events, oldest_age_seconds });

/// The events' numbers, namespaces and fingerprints.
fn journal_columns(events: &[Event]) -> (Vec<i64>, Vec<&str>, Vec<Option<i64>>) {
    events.iter().map(|event| (event.number, &*event.namespace, erasure::fingerprint(event))).collect()
}

impl Connection {
    /// Whether the database's encoding can store the value's JSON as it is, without `Charset::escape_json`.
    pub async fn can_store(&mut self, value: &impl Serialize) -> Result<bool> {
        let json = serde_json::json!(value);
        let text = json.to_string();
        if text.is_ascii() && !text.contains(r"\u0000") {
            return Ok(true);
        }
        match self.run(query("SELECT $1 IS NULL").bind(json)).await {
            Err(error) if error.is_about_encoding() => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Checks whether a sequence is about to issue a value that is already in use. If so, begins a new epoch, which
    /// advances the sequences, and returns that sequence's name.
    pub async fn repair_sequences(&mut self) -> Result<Option<String>> {
        let statement = query(
            "SELECT name, outbox.advance_sequences()
             FROM (SELECT sequence::text AS name FROM outbox.sequences() WHERE last_given < highest_used LIMIT 1) behind",
        );
        Ok(self.column(statement).await?.pop())
    }

    /// Takes the routing lock, journals the events and queues their deliveries, all in one statement. Returns
    /// `None`, having done nothing, if a route may have been edited after the change `seen`.
    pub async fn route(
        &mut self,
        origin: Uuid,
        seen: i64,
        events: &[Event],
        new: &NewDeliveries<'_>,
    ) -> Result<Option<Queued>> {
        let (numbers, namespaces, fingerprints) = journal_columns(events);
        let sql = "SELECT * FROM outbox.route($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)";
        Ok(self
            .all(new.query(sql, Some(origin)).bind(seen).bind(numbers).bind(namespaces).bind(fingerprints))
            .await?
            .pop())
    }

    /// Loads the routes with these ids, or every resource's if `ids` is `None`. That includes subscription kinds that this
    /// release does not know, because events are routed to those too.
    pub async fn routes(&mut self, ids: Option<&[i64]>) -> Result<Vec<RouteRow>> {
        self.all(match ids {
            Some(ids) => {
                query("SELECT id, namespace, timeline, order_by, behind FROM outbox.routes WHERE id = ANY ($1)")
                    .bind(ids)
            }
            None => query(
                "SELECT id, namespace, timeline, order_by, behind FROM outbox.routes WHERE kind <> 'CustomerEndpoint'",
            ),
        })
        .await
    }

    /// Returns the number and the oldest age of the events in the inbox, for one namespace or, with `None`, for all.
    pub async fn unrouted(&mut self, namespace: Option<&str>) -> Result<Unrouted> {
        let statement = query(
            "SELECT count(*) AS events, coalesce(date_part('epoch', now() - (
                 SELECT created_at FROM outbox.events WHERE number = min(event)
             )), 0) AS oldest_age_seconds FROM outbox.inbox WHERE $1::text IS NULL OR namespace = $1",
        );
        self.one(statement.bind(namespace)).await
    }
}

impl RoutingLock<'_> {
    /// Moves events from the inbox to the journal. Returns the journal's last seq before these events.
    pub async fn add_to_journal(&mut self, events: &[Event]) -> Result<i64> {
        let (numbers, namespaces, fingerprints) = journal_columns(events);
        self.value(query("SELECT outbox.add_to_journal($1, $2, $3)").bind(numbers).bind(namespaces).bind(fingerprints))
            .await
    }

    /// Queues the deliveries, and announces them in `outbox.changes`.
    pub async fn enqueue(&mut self, origin: Option<Uuid>, new: &NewDeliveries<'_>) -> Result<()> {
        if new.is_empty() {
            return Ok(());
        }
        self.run(new.query("SELECT outbox.enqueue($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)", origin)).await
    }

    /// Records that each `(namespace, type)` was seen just now.
    pub async fn note_types(&mut self, seen: BTreeSet<(String, String)>) -> Result<()> {
        if seen.is_empty() {
            return Ok(());
        }
        let (namespaces, types): (Vec<String>, Vec<String>) = seen.into_iter().unzip();
        let statement = query(
            "INSERT INTO outbox.seen_types (namespace, type) SELECT * FROM unnest($1::text[], $2::text[])
             ON CONFLICT (namespace, type) DO UPDATE SET seen_at = now()",
        );
        self.run(statement.bind(namespaces).bind(types)).await
    }

    /// Sets the seq up to which these subscriptions, which are catching up, have read the journal by themselves. `None`
    /// hands them back to the router.
    pub async fn set_behind(&mut self, ids: &[i64], behind: Option<i64>) -> Result<()> {
        self.run(query("UPDATE outbox.routes SET behind = $2 WHERE id = ANY ($1)").bind(ids).bind(behind)).await
    }

    /// Adds the skipped events to each subscription's counters, and announces the new counts in `outbox.changes`.
    pub async fn count_skipped(&mut self, skipped: &HashMap<i64, Skipped>) -> Result<()> {
        for (id, skipped) in skipped {
            let statement = query(
                "UPDATE outbox.routes SET dampened = dampened + $2, filter_errors = filter_errors + $3,
                     last_filter_error = coalesce($4, last_filter_error) WHERE id = $1",
            );
            let last_error = skipped.last_filter_error.as_ref().map(|error| self.charset().escape_json(error));
            self.run(statement.bind(id).bind(skipped.dampened).bind(skipped.filter_errors).bind(last_error)).await?;
        }
        if !skipped.is_empty() {
            let ids: Vec<i64> = skipped.keys().copied().collect();
            self.run(query("INSERT INTO outbox.changes (queued) VALUES ($1)").bind(ids)).await?;
        }
        Ok(())
    }

    /// Loads the dampening state for `keys`: when each subscription last accepted an event with that key.
    pub async fn dampers(&mut self, keys: &[dampen::Key]) -> Result<Dampers> {
        if keys.is_empty() {
            return Ok(Dampers::default());
        }
        let (subscriptions, hashes): (Vec<i64>, Vec<Uuid>) = keys.iter().copied().unzip();
        let statement = query(
            "SELECT subscription, key, taken_at FROM unnest($1::bigint[], $2::uuid[]) AS wanted (subscription, key)
             JOIN outbox.dampers USING (subscription, key)",
        );
        let rows: Vec<(i64, Uuid, Timestamp)> = self.all(statement.bind(subscriptions).bind(hashes)).await?;
        let last_taken = rows.into_iter().map(|(subscription, key, taken)| ((subscription, key), taken)).collect();
        Ok(Dampers { last_taken, renewed: HashMap::new() })
    }

    pub async fn save_dampers(&mut self, dampers: &Dampers) -> Result<()> {
        if dampers.renewed.is_empty() {
            return Ok(());
        }
        let (subscriptions, hashes, taken, expiries): (Vec<i64>, Vec<Uuid>, Vec<Timestamp>, Vec<Timestamp>) =
            (dampers.renewed.iter()).map(|(key, expires)| (key.0, key.1, dampers.last_taken[key], *expires)).collect();
        let statement = query(
            "INSERT INTO outbox.dampers SELECT * FROM unnest($1::bigint[], $2::uuid[], $3::timestamptz[], $4::timestamptz[])
             ON CONFLICT (subscription, key) DO UPDATE SET taken_at = excluded.taken_at, expires_at = excluded.expires_at",
        );
        self.run(statement.bind(subscriptions).bind(hashes).bind(taken).bind(expiries)).await
    }
}
