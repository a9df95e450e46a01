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
    /// minute that had attempts. A portal's are the sums over its endpoints.
    pub async fn activity(&mut self, subscriptions: &[i64]) -> Result<(Timestamp, Vec<MinuteStats>)> {
        let start: Timestamp =
            self.value(query("SELECT date_trunc('minute', now(), 'UTC') - interval '59 minutes'")).await?;
        let statement = query(
            "SELECT coalesce(p.portal, p.id) AS subscription, (date_part('epoch', (t.tally).minute - $2) / 60)::integer AS place,
                 sum((t.tally).succeeded)::integer AS succeeded, sum((t.tally).failed)::integer AS failed,
                 sum((t.tally).total_ms)::bigint AS total_ms, max((t.tally).slowest_ms) AS slowest_ms
             FROM outbox.progress p, LATERAL (SELECT tally FROM outbox.activity WHERE subscription = p.id UNION ALL SELECT p.tally) t
             WHERE (p.id = ANY ($1) OR p.portal = ANY ($1)) AND (p.tally).minute >= $2 AND (t.tally).minute >= $2
             GROUP BY 1, 2",
        );
        Ok((start, self.all(statement.bind(subscriptions).bind(start)).await?))
    }
}
