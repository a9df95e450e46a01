//! Decides which searches of the queue a lane needs to find its next deliveries, and runs them.
//!
//! New rows are read by a cursor, which is safe because deliveries commit in id order. A row that was not ready when
//! the cursor passed it is found again when it becomes due, or when the previous row with its order key has finished.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use super::{
    BATCH,
    send_policy::{QueueUpdates, Settled},
};
use crate::store::{
    self, Database,
    queue::{Floors, LaneId, PendingDelivery},
};

const PAGE: usize = 2 * BATCH;
/// The shortest wait between searches for a probe. A row can be due and yet be unusable as a probe, because an earlier
/// row has its order key. Without this wait, the lane would search for it in a tight loop.
const SHORTEST_PROBE_WAIT: Duration = Duration::from_millis(250);
/// The floors, which are the lower bounds of a lane's searches, are raised once this many rows have left a dead index
/// entry that searches would have to scan.
const RAISE_FLOORS_AFTER: usize = 32;
/// How long the floor of due times is used before it is reset. A slow commit, or a clock that is set back, can put a
/// row below that floor, where searches miss it. This bounds the delay of such a row.
const TRUST_DUE_FLOOR: Duration = Duration::from_secs(60);
/// The cursor moves only in a search, so one is made after this many deliveries have been taken without any. That keeps short the
/// stretch of dead index entries that a search has to pass.
const SEARCH_AFTER: usize = 2 * BATCH;

pub struct Finder {
    cursor: i64,
    /// When the last search ended, unless another is under way.
    searched_at: Option<Instant>,
    taken_since_search: usize,
    pub has_fresh: bool,
    /// When the next scheduled delivery or retry is due.
    due_at: Option<Instant>,
    released_keys: Vec<i64>,
    floors: Floors,
    left_behind: usize,
    drop_due_floor_at: Option<Instant>,
}

/// Which of its deliveries a lane may send.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    All,
    /// One at a time, to find out whether the endpoint works.
    Probe,
    /// One test at a time, and nothing else.
    Test,
}

pub struct Search {
    updates: QueueUpdates,
    wanted: Wanted,
    fresh_after: Option<i64>,
    wants_due: bool,
    keys: Vec<i64>,
    floors: Floors,
    /// The cursor, if the floors are to be raised first.
    raise_floors: Option<i64>,
    /// The deliveries that the lane held when the search began. They are left out of the result, because the search may
    /// still see a row whose result is recorded while it runs.
    held: HashSet<i64>,
    pub runs: Option<Runs>,
}

/// Asks for the first deliveries of each order key, and not just the very first, since they can share a batch.
pub struct Runs {
    pub max_length: usize,
    /// The deliveries that the lane holds, but has not put in a batch yet.
    pub unbatched: HashSet<i64>,
}

#[derive(Default)]
pub struct Found {
    pub updates: QueueUpdates,
    deliveries: Vec<PendingDelivery>,
    cursor: Option<i64>,
    pub has_more: bool,
    due_in: Option<Duration>,
    raised_floors: Option<Floors>,
    pub were_due: usize,
}

impl Finder {
    /// Returns a finder whose first search starts from the beginning of the lane's queue.
    pub fn new(now: Instant) -> Self {
        Self {
            cursor: 0,
            searched_at: None,
            taken_since_search: 0,
            has_fresh: true,
            due_at: Some(now),
            released_keys: Vec::new(),
            floors: Floors::default(),
            left_behind: 0,
            drop_due_floor_at: None,
        }
    }

    /// When the next search is due, even if no new delivery is queued.
    pub fn next_search_at(&self) -> Option<Instant> {
        self.due_at.into_iter().chain(self.drop_due_floor_at).min()
    }

    pub fn wants_search(&self, now: Instant) -> bool {
        self.has_fresh || !self.released_keys.is_empty() || self.due_at.is_some_and(|due_at| due_at <= now)
    }

    /// Returns whether the lane may take `count` deliveries that were committed after `since`, without searching for them. It may
    /// not if a search could have seen them, because they may then have been sent already.
    pub fn admit_unlisted(&mut self, count: usize, since: Instant) -> bool {
        self.taken_since_search += count;
        !self.has_fresh && self.searched_at.is_some_and(|at| at < since) && self.taken_since_search <= SEARCH_AFTER
    }

    /// Schedules the search that a recorded result calls for: for the delivery's retry, or for the next row with its
    /// order key.
    pub fn expect(&mut self, settled: &Settled, now: Instant) {
        match settled.retry_in {
            Some(wait) => self.due_by(now + wait),
            None => self.released_keys.extend(settled.order_key),
        }
    }

    fn due_by(&mut self, time: Instant) {
        self.due_at = Some(self.due_at.map_or(time, |due_at| due_at.min(time)));
    }

    pub fn next_search(
        &mut self,
        updates: QueueUpdates,
        wanted: Wanted,
        held: &HashSet<i64>,
        now: Instant,
    ) -> Option<Search> {
        if !updates.is_empty() {
            self.due_by(now);
        }
        if self.drop_due_floor_at.take_if(|at| *at <= now).is_some() {
            (self.floors.due, self.left_behind) = (None, 0);
            self.due_by(now);
        }
        let wants_due = self.due_at.take_if(|due_at| *due_at <= now).is_some();
        let fresh_after = std::mem::take(&mut self.has_fresh).then_some(self.cursor);
        let keys = std::mem::take(&mut self.released_keys);
        self.left_behind += keys.len();
        if !wants_due && fresh_after.is_none() && keys.is_empty() {
            return None;
        }
        self.searched_at = None;
        self.taken_since_search = if fresh_after.is_some() { 0 } else { self.taken_since_search };
        Some(Search {
            updates,
            wanted,
            fresh_after,
            wants_due,
            keys,
            floors: self.floors,
            raise_floors: (self.left_behind >= RAISE_FLOORS_AFTER).then_some(self.cursor),
            held: held.clone(),
            runs: None,
        })
    }

    pub fn absorb(&mut self, found: Found, now: Instant) -> Vec<PendingDelivery> {
        (self.cursor, self.searched_at) = (found.cursor.unwrap_or(self.cursor), Some(now));
        self.has_fresh |= found.has_more;
        if let Some(floors) = found.raised_floors {
            (self.floors, self.left_behind) = (floors, 0);
            self.drop_due_floor_at.get_or_insert(now + TRUST_DUE_FLOOR);
        }
        self.left_behind += found.were_due;
        if let Some(wait) = found.due_in {
            self.due_by(now + wait);
        }
        found.deliveries
    }
}

impl Search {
    pub async fn run(self, database: Database, lane: LaneId) -> store::Result<Found> {
        let mut connection = database.connect().await?;
        let mut found = Found { updates: self.updates, ..Found::default() };
        if let Some((order_by, _)) = self.updates.rekey {
            connection.rekey(&lane, order_by).await?;
        }
        if self.updates.retry_now.is_some() {
            connection.retry_now(&lane).await?;
        }
        if let Some(cursor) = self.raise_floors {
            found.raised_floors = Some(connection.raise_floors(&lane, self.floors, cursor).await?);
        }
        let floors = found.raised_floors.unwrap_or(self.floors);
        let millis = |millis: i64| Duration::from_millis(millis.unsigned_abs());
        if self.wanted != Wanted::All {
            found.deliveries = connection.list_probe(&lane, self.wanted == Wanted::Test).await?;
            found.has_more = !found.deliveries.is_empty();
            if self.wanted == Wanted::Probe {
                let due_ms = connection.next_due_ms(&lane, floors, &[]).await?;
                found.due_in = due_ms.map(|wait| millis(wait).max(SHORTEST_PROBE_WAIT));
            }
            // Probes are sent one at a time, so none is returned while the lane still holds another delivery.
            found.deliveries.retain(|_| self.held.is_empty());
            return Ok(found);
        }

        let mut keys = self.keys;
        if !keys.is_empty() && self.runs.is_none() {
            found.deliveries = connection.list_heads(&lane, floors, &keys).await?;
        }
        let mut wants_next_due = self.wants_due;
        let mut held: Vec<i64> = self.held.iter().copied().collect();
        if self.wants_due {
            let due = connection.list_due(&lane, floors, &held, PAGE).await?;
            held.extend(due.iter().map(|pending| pending.id));
            found.were_due = due.len();
            found.deliveries.extend(due);
        }
        if let Some(after) = self.fresh_after {
            let page = connection.list_fresh(&lane, floors, after, PAGE).await?;
            (found.cursor, found.has_more) = (page.cursor, page.has_more);
            let page = page.deliveries;
            wants_next_due |= page.iter().any(|row| row.scheduled);
            keys.extend(page.iter().filter(|_| self.runs.is_some()).filter_map(|row| row.pending.order_key));
            found.deliveries.extend(page.into_iter().filter(|row| row.ready).map(|row| row.pending));
        }
        if let Some(Runs { max_length, unbatched }) = &self.runs {
            keys.extend(found.deliveries.extract_if(.., |it| it.order_key.is_some()).filter_map(|it| it.order_key));
            let mut seen = HashSet::new();
            keys.retain(|key| seen.insert(*key));
            if !keys.is_empty() {
                let length = ((PAGE.max(*max_length) * 2) / keys.len()).clamp(1, *max_length);
                let runs = connection.list_runs(&lane, floors, &keys, length).await?;
                let is_batched = |id| self.held.contains(&id) && !unbatched.contains(&id);
                found.deliveries.extend(before_any_batched(&runs, is_batched));
            }
        }
        if wants_next_due {
            found.due_in = connection.next_due_ms(&lane, floors, &held).await?.map(millis);
        }
        found.deliveries.retain(|pending| !self.held.contains(&pending.id));
        Ok(found)
    }
}

/// Cuts each key's run short at a delivery that is already in a batch. Those behind it must wait for its result.
fn before_any_batched(runs: &[PendingDelivery], is_batched: impl Fn(i64) -> bool) -> Vec<PendingDelivery> {
    let runs = runs.chunk_by(|one, next| one.order_key == next.order_key);
    runs.flat_map(|run| run.iter().take_while(|pending| !is_batched(pending.id))).copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(finder: &mut Finder, now: Instant) -> Option<Search> {
        finder.next_search(QueueUpdates::default(), Wanted::All, &HashSet::new(), now)
    }

    /// A finder whose first search has read the queue up to the id 10.
    fn idle(now: Instant) -> Finder {
        let mut finder = Finder::new(now);
        let first = search(&mut finder, now).unwrap();
        assert_eq!((first.fresh_after, first.wants_due), (Some(0), true));
        finder.absorb(Found { cursor: Some(10), ..Found::default() }, now);
        finder
    }

    #[test]
    fn an_idle_lane_searches_only_when_told_of_new_rows_and_then_after_its_cursor() {
        let now = Instant::now();
        let mut finder = idle(now);
        assert!(search(&mut finder, now + Duration::from_secs(3600)).is_none());
        finder.has_fresh = true;
        let next = search(&mut finder, now).unwrap();
        assert_eq!((next.fresh_after, next.wants_due), (Some(10), false));
    }

    #[test]
    fn deliveries_are_taken_without_a_search_only_if_none_can_have_seen_them() {
        let now = Instant::now();
        let later = now + Duration::from_millis(1);
        assert!(!Finder::new(now).admit_unlisted(1, later));
        let mut finder = idle(now);
        assert!(finder.admit_unlisted(1, later) && !finder.admit_unlisted(1, now));
        assert!(!finder.admit_unlisted(SEARCH_AFTER, later), "the cursor has to move now and then");

        finder.has_fresh = true;
        search(&mut finder, now).unwrap();
        assert!(!finder.admit_unlisted(1, later), "the search under way may see them");
        finder.absorb(Found::default(), now);
        assert!(finder.admit_unlisted(1, later));
    }

    #[test]
    fn the_earliest_retry_sets_the_time_of_the_next_search() {
        let now = Instant::now();
        let mut finder = idle(now);
        for seconds in [9, 5, 7] {
            finder.expect(&Settled { id: 1, order_key: Some(1), retry_in: Some(Duration::from_secs(seconds)) }, now);
        }
        assert_eq!(finder.next_search_at(), Some(now + Duration::from_secs(5)));
        assert!(search(&mut finder, now + Duration::from_secs(4)).is_none());
        let next = search(&mut finder, now + Duration::from_secs(5)).unwrap();
        assert!(next.wants_due && next.keys.is_empty(), "a row that is retried still holds its key");
    }

    #[test]
    fn finished_keys_raise_the_floors_and_the_floor_of_due_times_is_dropped_later() {
        let now = Instant::now();
        let mut finder = idle(now);
        let mut finish = |key| {
            finder.expect(&Settled { id: key, order_key: Some(key), retry_in: None }, now);
            let next = search(&mut finder, now).unwrap();
            assert_eq!(next.keys, [key]);
            next.raise_floors
        };
        assert!((1..RAISE_FLOORS_AFTER as i64).all(|key| finish(key).is_none()));
        assert_eq!(finish(0), Some(10));

        let raised = Floors { id: 8, due: Some(jiff::Timestamp::UNIX_EPOCH) };
        finder.absorb(Found { raised_floors: Some(raised), ..Found::default() }, now);
        let next = search(&mut finder, now + TRUST_DUE_FLOOR).unwrap();
        assert_eq!((next.floors, next.wants_due), (Floors { id: 8, due: None }, true));
    }
}
