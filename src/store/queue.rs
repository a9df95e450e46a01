//! Lists the pending deliveries that a lane may send, and records the results of its attempts.

use std::{collections::BTreeMap, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Connection, Result};
use crate::{
    event::Event,
    postgres::{self, FromRow, Query, Row, from_row, query},
    resources::{Failure, OrderBy},
};

const BATCH: i32 = 2000;

#[derive(Clone)]
pub struct LaneId {
    pub subscription: i64,
    pub name: String,
}

impl LaneId {
    pub(super) fn query(&self, sql: &'static str) -> Query<'_> {
        query(sql).bind(self.subscription).bind(&self.name)
    }
}

/// A pending delivery, without its event.
#[derive(Clone, Copy, Debug)]
pub struct PendingDelivery {
    pub id: i64,
    pub event: i64,
    pub size: i32,
    pub attempts: i32,
    /// The number of attempts before the last requeue, which no longer count against `maxAttempts`.
    pub forgiven: i32,
    pub age_ms: i64,
    pub order_key: Option<i64>,
    /// Set if the delivery was replayed or resent. Its `webhook-id` then comes from this salt, not from the event's.
    pub redelivery_salt: Option<Uuid>,
}

impl PendingDelivery {
    /// A delivery without an order key that has waited from `since` until `now`, both by the database's clock.
    pub(super) fn untried(id: i64, event: i64, size: i32, since: Timestamp, now: Timestamp) -> Self {
        let age_ms = now.as_millisecond() - since.as_millisecond();
        Self { id, event, size, attempts: 0, forgiven: 0, age_ms, order_key: None, redelivery_salt: None }
    }
}

/// Columns are read by position, which is faster than by name.
impl FromRow for PendingDelivery {
    fn from_row(row: &Row) -> postgres::Result<Self> {
        Ok(Self {
            id: row.try_get(0)?,
            event: row.try_get(1)?,
            size: row.try_get(2)?,
            attempts: row.try_get(3)?,
            forgiven: row.try_get(4)?,
            age_ms: row.try_get(5)?,
            order_key: row.try_get(6)?,
            redelivery_salt: row.try_get(7)?,
        })
    }
}

/// Lower bounds for searches of a lane's queue, which let them skip the dead index entries that a long-running
/// transaction keeps. `functions/listing.sql` has the details.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Floors {
    /// No row with an order key has a lower id.
    pub id: i64,
    /// No row is due earlier.
    pub due: Option<Timestamp>,
}

from_row!(|row| Floors { id: row.try_get("floor_id")?, due: row.try_get("floor_due")? });

/// The status with which a delivery left the queue.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Delivered,
    Failed,
}

/// The stored state of a lane, which is read for the subscription's status and by the next holder of its lease.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LaneHealth {
    /// How the lane's most recently finished delivery ended.
    pub last_ending: Option<Ending>,
    /// The error of the last attempt, unless that succeeded.
    pub error: Option<String>,
    pub circuit_open: bool,
    /// While the circuit of a customer's endpoint is open: when the next probe is due, and the wait before it. Such an endpoint is
    /// not leased between its probes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_probe: Option<(Timestamp, Duration)>,
    /// Why the egress guard refuses the endpoint.
    pub refusal: Option<String>,
    /// Why the result of a request could not be recorded yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unrecorded: Option<String>,
    /// The end of a pause that the endpoint asked for.
    pub paused_until: Option<Timestamp>,
    /// When a batch that waits for long will be sent, full or not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filling_until: Option<Timestamp>,
    /// When the rate limit allows the next request.
    pub next_slot: Option<Timestamp>,
    /// The subscription's `revision` when the lane last made its retries due. The lane makes them due again when the
    /// subscription's value differs.
    pub revision: i64,
    /// The subscription's `order_changes` when the lane last recomputed its order keys. The lane recomputes them again
    /// when the subscription's value differs.
    pub order_changes: i32,
}

/// The attributes of an event that the history keeps a copy of.
pub struct Summary {
    occurred_at: Timestamp,
    type_: String,
    source: String,
    subject: Option<String>,
}

impl Summary {
    /// No memory permit covers a result that waits to be recorded, so it holds at most this many bytes of attributes.
    const LONGEST: usize = 512;

    /// None if the attributes are too long. The database then reads them from the event.
    pub fn of(Event { occurred_at, type_, source, subject, .. }: &Event) -> Option<Self> {
        (type_.len() + source.len() + subject.as_ref().map_or(0, String::len) <= Self::LONGEST).then(|| Self {
            occurred_at: *occurred_at,
            type_: type_.clone(),
            source: source.clone(),
            subject: subject.clone(),
        })
    }
}

pub struct Success {
    pub delivery: i64,
    pub started_at: Timestamp,
    pub duration_ms: i32,
    pub status_code: Option<i16>,
    pub reply: Option<String>,
    pub batch_salt: Option<Uuid>,
    pub id_prefix: Option<i32>,
    pub summary: Option<Summary>,
}

#[derive(Serialize)]
pub struct FailedAttempt {
    pub delivery: i64,
    pub started_at: Timestamp,
    pub duration_ms: i32,
    pub status_code: Option<i16>,
    pub error: String,
    pub reply: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch_salt: Option<Uuid>,
    /// Whether this attempt counts against `maxAttempts`.
    pub counted: bool,
    /// The delay before the next attempt. `None` ends the delivery as failed.
    pub retry_in_ms: Option<i64>,
}

/// An event that outboxd itself publishes about a subscription.
#[derive(Serialize)]
pub struct OwnEvent {
    #[serde(rename = "type")]
    pub type_: &'static str,
    pub data: serde_json::Value,
}

/// Everything that a lane records in one statement. It is serialized as the `report` argument of `outbox.record`.
#[derive(Default, Serialize)]
pub struct Report {
    /// Increases with each report, so that the database can recognize and ignore one that is sent twice.
    pub serial: u64,
    #[serde(skip)]
    pub successes: Vec<Success>,
    #[serde(rename = "setbacks", skip_serializing_if = "Vec::is_empty")]
    pub failed_attempts: Vec<FailedAttempt>,
    #[serde(rename = "announcements", skip_serializing_if = "Vec::is_empty")]
    pub own_events: Vec<OwnEvent>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub memos: BTreeMap<Uuid, String>,
    /// If set, the subscription is to be suspended, and this is the reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspension: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<Failure>,
    /// How many of the subscription's deliveries have ended as failed since one succeeded.
    pub failed_in_a_row: i32,
    pub lane: LaneHealth,
}

impl Report {
    /// Returns the ids of the deliveries that this report has a result for.
    pub fn deliveries(&self) -> impl Iterator<Item = i64> + use<> {
        let successes = self.successes.iter().map(|success| success.delivery);
        successes.chain(self.failed_attempts.iter().map(|failed| failed.delivery)).collect::<Vec<_>>().into_iter()
    }

    /// Moves the results of another report to this one.
    pub fn add_results(&mut self, other: &mut Self) {
        self.successes.append(&mut other.successes);
        self.failed_attempts.append(&mut other.failed_attempts);
    }

    /// Moves the results to a new report whose other fields are empty.
    pub fn take_results(&mut self) -> Self {
        let mut results = Self::default();
        results.add_results(self);
        results
    }

    /// Moves about half of the results to a new report. There must be at least two.
    pub fn split_off_half(&mut self) -> Self {
        let successes = self.successes.split_off(self.successes.len() / 2);
        Self {
            successes,
            failed_attempts: self.failed_attempts.split_off(self.failed_attempts.len().div_ceil(2)),
            ..Self::default()
        }
    }

    /// Removes all external text, such as replies, error messages and events' attributes, in case the database refused the
    /// report because of that text. Returns whether any of the results had such text.
    pub fn drop_text(&mut self) -> bool {
        const DROPPED: &str = "the attempt failed, and the database refused to store why";
        let mut had_text = false;
        for success in &mut self.successes {
            had_text |= success.reply.take().is_some() | success.summary.take().is_some();
        }
        for failed in &mut self.failed_attempts {
            had_text |=
                failed.reply.take().is_some() | (std::mem::replace(&mut failed.error, DROPPED.to_owned()) != DROPPED);
        }
        (self.own_events, self.memos, self.last_failure) = Default::default();
        (self.lane.error, self.lane.refusal, self.lane.unrecorded) = Default::default();
        had_text
    }
}

impl Connection {
    /// Lists up to `most` deliveries whose due time has come, excluding `held`, the ids that the lane already has in
    /// memory.
    pub async fn list_due(
        &mut self,
        lane: &LaneId,
        floors: Floors,
        held: &[i64],
        most: usize,
    ) -> Result<Vec<PendingDelivery>> {
        let statement = lane.query("SELECT * FROM outbox.list_due($1, $2, $3, $4, $5, $6)");
        self.all(statement.bind(held).bind(most as i32).bind(floors.id).bind(floors.due)).await
    }

    /// Returns the milliseconds until the next delivery is due, excluding the ids in `held`, or `None` if no other
    /// delivery has a due time.
    pub async fn next_due_ms(&mut self, lane: &LaneId, floors: Floors, held: &[i64]) -> Result<Option<i64>> {
        self.value(lane.query("SELECT outbox.next_due_ms($1, $2, $3, $4)").bind(held).bind(floors.due)).await
    }

    /// Lists the first delivery of each order key in `keys`. A first delivery with a due time is left to `list_due`.
    pub async fn list_heads(&mut self, lane: &LaneId, floors: Floors, keys: &[i64]) -> Result<Vec<PendingDelivery>> {
        self.all(lane.query("SELECT * FROM outbox.list_heads($1, $2, $3, $4)").bind(keys).bind(floors.id)).await
    }

    /// Lists the first deliveries of each order key in `keys` that may be sent now: up to `most` of each, in order.
    pub async fn list_runs(
        &mut self,
        lane: &LaneId,
        floors: Floors,
        keys: &[i64],
        most: usize,
    ) -> Result<Vec<PendingDelivery>> {
        let statement = lane.query("SELECT * FROM outbox.list_runs($1, $2, $3, $4, $5)");
        self.all(statement.bind(keys).bind(most as i32).bind(floors.id)).await
    }

    /// Returns the floors, raised to the lane's first remaining rows. `last_listed` is the highest id that the lane has
    /// seen.
    pub async fn raise_floors(&mut self, lane: &LaneId, floors: Floors, last_listed: i64) -> Result<Floors> {
        let statement = lane.query("SELECT * FROM outbox.raise_floors($1, $2, $3, $4, $5)");
        self.one(statement.bind(last_listed).bind(floors.id).bind(floors.due)).await
    }

    /// Returns at most one delivery with which to find out whether the endpoint works. A test is preferred.
    pub async fn list_probe(&mut self, lane: &LaneId, tests_only: bool) -> Result<Vec<PendingDelivery>> {
        self.all(lane.query("SELECT * FROM outbox.list_probe($1, $2, $3)").bind(tests_only)).await
    }

    pub async fn memo(&mut self, lane: &LaneId, key: Uuid) -> Result<Option<String>> {
        let statement = lane.query("SELECT memo FROM outbox.memos WHERE subscription = $1 AND lane = $2 AND key = $3");
        Ok(self.column(statement.bind(key)).await?.pop())
    }

    /// The error of each delivery's last attempt.
    pub async fn last_errors(&mut self, deliveries: &[i64]) -> Result<Vec<(i64, String)>> {
        let statement = query(
            "SELECT wanted, last.error FROM unnest($1::bigint[]) AS wanted, LATERAL (
                 SELECT error FROM outbox.setbacks WHERE delivery = wanted ORDER BY started_at DESC LIMIT 1
             ) last",
        );
        self.all(statement.bind(deliveries)).await
    }

    /// Records a lane's report. Returns false, having recorded nothing, if the caller no longer holds the lease. The
    /// call is idempotent, so it is safe to retry.
    pub async fn record<'a>(&mut self, lane: &LaneId, fence: i64, report: &'a Report) -> Result<bool> {
        let mut successes: Vec<&Success> = report.successes.iter().collect();
        successes.sort_unstable_by_key(|success| success.delivery);
        let charset = self.charset();
        let reply = |success: &'a Success| success.reply.as_deref().map(|reply| charset.escape(reply));
        let (ids, starts, durations, statuses, replies, prefixes): (Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
            (successes.iter())
                .map(|it| (it.delivery, it.started_at, it.duration_ms, it.status_code, reply(it), it.id_prefix))
                .collect();
        let has_batches = successes.iter().any(|it| it.batch_salt.is_some());
        let batch_salts: Vec<Option<Uuid>> = successes.iter().filter(|_| has_batches).map(|it| it.batch_salt).collect();
        let columns_of =
            |it: &'a Summary| (Some(it.occurred_at), Some(&*it.type_), Some(&*it.source), it.subject.as_deref());
        let (times, types, sources, subjects): (Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
            successes.iter().map(|it| it.summary.as_ref().map(columns_of).unwrap_or_default()).collect();
        // Consecutive ids are also passed as ranges, which the database finds with one index search each.
        let runs = ids.chunk_by(|id, next| id + 1 == *next).map(|run| (run[0], run[run.len() - 1]));
        let (lows, highs): (Vec<i64>, Vec<i64>) = runs.unzip();
        let sql = "SELECT outbox.record($1, $3, $2, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)";
        let statement = lane.query(sql).bind(fence).bind(ids).bind(lows).bind(highs);
        let statement = statement.bind(starts).bind(durations).bind(statuses).bind(replies).bind(batch_salts);
        let statement = statement.bind(prefixes).bind(times).bind(types).bind(sources).bind(subjects);
        self.value(statement.bind(charset.escape_json(report))).await
    }

    /// Makes all of the lane's retries due now.
    pub async fn retry_now(&mut self, lane: &LaneId) -> Result<()> {
        while self.value::<i32>(lane.query("SELECT outbox.hasten($1, $2, $3)").bind(BATCH)).await? == BATCH {}
        Ok(())
    }

    /// Recomputes the order keys of all the lane's pending deliveries, after `orderBy` has changed.
    pub async fn rekey(&mut self, lane: &LaneId, order_by: Option<OrderBy>) -> Result<()> {
        let mut cursor = Some(0_i64);
        while let Some(after) = cursor {
            cursor = self
                .value(lane.query("SELECT outbox.rekey($1, $2, $3, $4, $5)").bind(order_by).bind(after).bind(BATCH))
                .await?;
        }
        Ok(())
    }
}
