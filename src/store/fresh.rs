//! Lists the deliveries that are past a lane's cursor, from the queue and from bundles at once.

use jiff::Timestamp;

use super::{
    Connection, Result,
    queue::{Floors, LaneId, PendingDelivery},
};
use crate::postgres::{self, FromRow, Row};

/// Bundles are read whole and opened here, which costs the database far less than a result row for each delivery would.
const SQL: &str = "
    SELECT (pending).*, scheduled, ready, NULL::bigint AS first_id, NULL::bigint[] AS lows, NULL::bigint[] AS highs,
        NULL::bigint[] AS events, NULL::integer[] AS sizes, NULL::timestamptz[] AS sinces, NULL::timestamptz AS now
    FROM outbox.list_fresh($1, $2, $3, $4, $5)
    UNION ALL
    SELECT (NULL::outbox.pending_delivery).*, NULL, NULL, first_id,
        ARRAY(SELECT lower(unnest(remaining))), ARRAY(SELECT upper(unnest(remaining))), events, sizes, sinces, now()
    FROM outbox.list_bundles($1, $3, $4) WHERE $2 = ''";

/// A delivery that the lane has not listed before.
pub struct Fresh {
    pub pending: PendingDelivery,
    /// Whether the delivery has a due time, in which case `list_due` returns it when that time comes.
    pub scheduled: bool,
    /// Whether the delivery can be sent now: it has no due time, and no earlier delivery with its order key blocks it.
    pub ready: bool,
}

/// All of a lane's deliveries in a range of ids, in order.
pub struct FreshPage {
    pub deliveries: Vec<Fresh>,
    /// The last id of the range, or None if there is no delivery at all.
    pub cursor: Option<i64>,
    pub has_more: bool,
}

enum Listed {
    Row(Fresh),
    Bundle { first_id: i64, last_id: i64, remaining: Vec<Fresh> },
}

impl FromRow for Listed {
    fn from_row(row: &Row) -> postgres::Result<Self> {
        let Some(first_id) = row.try_get::<_, Option<i64>>(10)? else {
            let (pending, scheduled, ready) = (PendingDelivery::from_row(row)?, row.try_get(8)?, row.try_get(9)?);
            return Ok(Self::Row(Fresh { pending, scheduled, ready }));
        };
        let (lows, highs, events): (Vec<i64>, Vec<i64>, Vec<i64>) =
            (row.try_get(11)?, row.try_get(12)?, row.try_get(13)?);
        let (sizes, sinces, now): (Vec<i32>, Vec<Timestamp>, _) =
            (row.try_get(14)?, row.try_get(15)?, row.try_get(16)?);
        let is_remaining = |id: i64| lows.get(highs.partition_point(|high| *high <= id)).is_some_and(|low| *low <= id);
        let all = (first_id..).zip(&events).zip(sizes).zip(sinces);
        let remaining = all.filter(|(((id, _), _), _)| is_remaining(*id)).map(|(((id, event), size), since)| Fresh {
            pending: PendingDelivery::untried(id, *event, size, since, now),
            scheduled: false,
            ready: true,
        });
        Ok(Self::Bundle { first_id, last_id: first_id + events.len() as i64 - 1, remaining: remaining.collect() })
    }
}

/// The search of the queue and that of the bundles each stop after `most` ids. Past the earlier of those two ends, deliveries
/// may be missing, so the page ends there.
fn merge(listed: Vec<Listed>, after: i64, most: usize) -> FreshPage {
    let (mut deliveries, [mut rows, mut bundled]) = (Vec::new(), [(0, 0); 2]);
    for listed in listed {
        match listed {
            Listed::Row(row) => {
                rows = (rows.0 + 1, rows.1.max(row.pending.id));
                deliveries.push(row);
            }
            Listed::Bundle { first_id, last_id, remaining } => {
                bundled = (bundled.0 + last_id - first_id + 1, bundled.1.max(last_id));
                deliveries.extend(remaining);
            }
        }
    }
    let end = [rows, bundled].into_iter().filter(|(count, _)| *count >= most as i64).map(|(_, last_id)| last_id).min();
    deliveries.retain(|it| it.pending.id > after && end.is_none_or(|end| it.pending.id <= end));
    deliveries.sort_by_key(|it| it.pending.id);
    FreshPage { cursor: end.or(deliveries.last().map(|it| it.pending.id)), has_more: end.is_some(), deliveries }
}

impl Connection {
    /// Lists about `most` of the lane's deliveries with an id above `after`. Deliveries that are not ready are included, so that the
    /// caller's cursor can move past them.
    pub async fn list_fresh(&mut self, lane: &LaneId, floors: Floors, after: i64, most: usize) -> Result<FreshPage> {
        Ok(merge(self.all(lane.query(SQL).bind(after).bind(most as i32).bind(floors.id)).await?, after, most))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fresh(id: i64) -> Fresh {
        let pending = PendingDelivery::untried(id, id, 1, Timestamp::UNIX_EPOCH, Timestamp::UNIX_EPOCH);
        Fresh { pending, scheduled: false, ready: true }
    }

    /// The page after the id 1, when each search stops after three ids.
    fn page(rows: &[i64], (first_id, last_id): (i64, i64), remaining: &[i64]) -> (Vec<i64>, Option<i64>, bool) {
        let bundle = Listed::Bundle { first_id, last_id, remaining: remaining.iter().copied().map(fresh).collect() };
        let page = merge(rows.iter().map(|id| Listed::Row(fresh(*id))).chain([bundle]).collect(), 1, 3);
        (page.deliveries.iter().map(|it| it.pending.id).collect(), page.cursor, page.has_more)
    }

    #[test]
    fn a_page_ends_where_the_first_of_the_two_searches_was_cut_short() {
        assert_eq!(page(&[2, 9], (4, 5), &[4, 5]), (vec![2, 4, 5, 9], Some(9), false));
        assert_eq!(page(&[2, 3, 4], (7, 9), &[7, 8, 9]), (vec![2, 3, 4], Some(4), true));
        assert_eq!(page(&[3, 9], (1, 6), &[1, 2, 4]), (vec![2, 3, 4], Some(6), true));
    }
}
