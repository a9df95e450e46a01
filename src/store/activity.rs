//! Reads each subscription's attempt counts and durations for the last hour, minute by minute.

use jiff::Timestamp;

use super::{Connection, Result};
use crate::postgres::{from_row, query};

pub const MINUTES: usize = 60;

pub struct MinuteStats {
    pub subscription: i64,
    /// The index of the minute within the hour that was asked for, from 0 for the oldest.
    pub place: i32,
    pub succeeded: i32,
    pub failed: i32,
    pub total_ms: i64,
    pub slowest_ms: i32,
}

from_row!(MinuteStats { subscription, place, succeeded, failed, total_ms, slowest_ms });

impl Connection {
    /// Returns the start of the 60 minutes that end with the current one, and a `MinuteStats` for each subscription and
    /// minute that had attempts.
    pub async fn activity(&mut self, subscriptions: &[i64]) -> Result<(Timestamp, Vec<MinuteStats>)> {
        let start: Timestamp =
            self.value(query("SELECT date_trunc('minute', now(), 'UTC') - interval '59 minutes'")).await?;
        let statement = query(
            "SELECT subscription, (date_part('epoch', (tally).minute - $2) / 60)::integer AS place, (tally).*
             FROM (
                 SELECT subscription, tally FROM outbox.activity WHERE subscription = ANY ($1)
                 UNION ALL SELECT id, tally FROM outbox.progress WHERE id = ANY ($1)
             ) tallies WHERE (tally).minute >= $2",
        );
        Ok((start, self.all(statement.bind(subscriptions).bind(start)).await?))
    }
}
