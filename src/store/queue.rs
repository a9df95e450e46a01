//! One lane's pending deliveries: finding those to send, and recording how it went.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff_sqlx::Timestamp as SqlTime;
use serde::{Deserialize, Serialize};
use sqlx::{
    FromRow, Postgres, Row,
    postgres::{PgArguments, PgRow},
    query,
    query::Query,
    types::Json,
};
use uuid::Uuid;

use super::{Connection, Result};
use crate::resources::{Failure, OrderBy};

const BATCH: i32 = 2000;

#[derive(Clone)]
pub struct LaneId {
    pub subscription: i64,
    pub name: String,
}

impl LaneId {
    fn query(&self, sql: &'static str) -> Query<'static, Postgres, PgArguments> {
        query(sql).bind(self.subscription).bind(self.name.clone())
    }
}

/// A pending delivery, without its event.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub id: i64,
    pub event: i64,
    pub size: i32,
    pub attempts: i32,
    pub forgiven: i32,
    pub age_ms: i64,
    pub order_key: Option<i64>,
}

/// By position and with no check of types, which would cost more than the decoding.
impl FromRow<'_, PgRow> for Ticket {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get_unchecked(0)?,
            event: row.try_get_unchecked(1)?,
            size: row.try_get_unchecked(2)?,
            attempts: row.try_get_unchecked(3)?,
            forgiven: row.try_get_unchecked(4)?,
            age_ms: row.try_get_unchecked(5)?,
            order_key: row.try_get_unchecked(6)?,
        })
    }
}

pub struct Fresh {
    pub ticket: Ticket,
    pub scheduled: bool,
    pub ready: bool,
}

impl FromRow<'_, PgRow> for Fresh {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            ticket: Ticket::from_row(row)?,
            scheduled: row.try_get_unchecked(7)?,
            ready: row.try_get_unchecked(8)?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Delivered,
    Failed,
}

/// What the status, and the lane's next owner, need to know about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LaneHealth {
    pub last_ending: Option<Ending>,
    /// The error of the last attempt, unless that succeeded.
    pub error: Option<String>,
    pub circuit_open: bool,
    /// Why the egress guard refuses the endpoint.
    pub refusal: Option<String>,
    /// The end of a pause that the far end asked for.
    pub paused_until: Option<Timestamp>,
    /// When the rate limit allows the next request.
    pub next_slot: Option<Timestamp>,
    /// The revision that the retries were last made due for, and the change of order that the rows are keyed for.
    pub revision: i64,
    pub order_changes: i32,
}

pub struct Success {
    pub delivery: i64,
    pub started_at: Timestamp,
    pub duration_ms: i32,
    pub status_code: Option<i16>,
    pub reply: Option<String>,
}

#[derive(Serialize)]
pub struct Setback {
    pub delivery: i64,
    pub started_at: Timestamp,
    pub duration_ms: i32,
    pub status_code: Option<i16>,
    pub error: String,
    pub reply: Option<String>,
    /// Whether it uses up one of the delivery's attempts.
    pub counted: bool,
    /// None ends the delivery as failed.
    pub retry_in_ms: Option<i64>,
}

/// One of outboxd's own events.
#[derive(Serialize)]
pub struct Announcement {
    #[serde(rename = "type")]
    pub type_: &'static str,
    pub data: serde_json::Value,
}

/// All that a lane records in one statement. It serializes as the `report` of `outbox.record`.
#[derive(Default, Serialize)]
pub struct Report {
    #[serde(skip)]
    pub successes: Vec<Success>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub setbacks: Vec<Setback>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub announcements: Vec<Announcement>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub memos: BTreeMap<Uuid, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspension: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<Failure>,
    pub failed_in_a_row: i32,
    pub lane: LaneHealth,
}

impl Connection {
    pub async fn list_fresh(&mut self, lane: &LaneId, after: i64, most: usize) -> Result<Vec<Fresh>> {
        let statement = lane.query("SELECT (ticket).*, scheduled, ready FROM outbox.list_fresh($1, $2, $3, $4)");
        self.all(statement.bind(after).bind(most as i32)).await
    }

    pub async fn list_due(&mut self, lane: &LaneId, held: &[i64], most: usize) -> Result<Vec<Ticket>> {
        self.all(lane.query("SELECT * FROM outbox.list_due($1, $2, $3, $4)").bind(held).bind(most as i32)).await
    }

    pub async fn next_due_ms(&mut self, lane: &LaneId, held: &[i64]) -> Result<Option<i64>> {
        self.value(lane.query("SELECT outbox.next_due_ms($1, $2, $3)").bind(held)).await
    }

    pub async fn list_heads(&mut self, lane: &LaneId, keys: &[i64]) -> Result<Vec<Ticket>> {
        self.all(lane.query("SELECT * FROM outbox.list_heads($1, $2, $3)").bind(keys)).await
    }

    pub async fn list_probe(&mut self, lane: &LaneId) -> Result<Vec<Ticket>> {
        self.all(lane.query("SELECT * FROM outbox.list_probe($1, $2)")).await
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

    /// Returns false, having recorded nothing, if the lease has moved on. Repeating a call does no harm.
    pub async fn record(&mut self, lane: &LaneId, fence: i64, report: &Report) -> Result<bool> {
        let mut successes: Vec<&Success> = report.successes.iter().collect();
        successes.sort_unstable_by_key(|success| success.delivery);
        let (ids, starts, durations, statuses, replies): (Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>) = (successes.iter())
            .map(|it| (it.delivery, SqlTime::from(it.started_at), it.duration_ms, it.status_code, it.reply.as_deref()))
            .collect();
        let runs = ids.chunk_by(|id, next| id + 1 == *next).map(|run| (run[0], run[run.len() - 1]));
        let (lows, highs): (Vec<i64>, Vec<i64>) = runs.unzip();
        let statement = lane.query("SELECT outbox.record($1, $3, $2, $4, $5, $6, $7, $8, $9, $10, $11)").bind(fence);
        let statement = statement.bind(ids).bind(starts).bind(durations).bind(statuses).bind(replies);
        self.value(statement.bind(lows).bind(highs).bind(Json(report))).await
    }

    /// Makes all of the lane's retries due now.
    pub async fn hasten(&mut self, lane: &LaneId) -> Result<()> {
        while self.value::<i32>(lane.query("SELECT outbox.hasten($1, $2, $3)").bind(BATCH)).await? == BATCH {}
        Ok(())
    }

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
