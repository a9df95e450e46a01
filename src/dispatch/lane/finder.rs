//! Where a lane's next deliveries may be.
//!
//! New rows are read by a cursor, which is safe because deliveries are queued in id order. Rows that the cursor passed
//! over are found again when their time comes, or when the row before them with their key has finished.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use super::{
    BATCH,
    send_policy::{Chores, Settled},
};
use crate::store::{
    self, Database,
    queue::{Floors, LaneId, Ticket},
};

const PAGE: usize = 2 * BATCH;
/// A row can be due and still be no probe, since it waits for its key.
const SHORTEST_PROBE_WAIT: Duration = Duration::from_millis(250);
/// The floors are raised once this many rows have left an index entry behind that searches would pass.
const RAISE_FLOORS_AFTER: usize = 32;
/// A slow commit, or a clock that is set back, can put a row below the floor of due times. It waits this long at most.
const TRUST_DUE_FLOOR: Duration = Duration::from_secs(60);

pub struct Finder {
    cursor: i64,
    pub has_fresh: bool,
    /// When the next row that waits for a time is due.
    due_at: Option<Instant>,
    released_keys: Vec<i64>,
    floors: Floors,
    left_behind: usize,
    drop_due_floor_at: Option<Instant>,
}

pub struct Search {
    chores: Chores,
    is_probe: bool,
    fresh_after: Option<i64>,
    wants_due: bool,
    keys: Vec<i64>,
    floors: Floors,
    /// The cursor, if the floors are to be raised first.
    raise_floors: Option<i64>,
    /// What the lane held when the search began. The search may still see a row that is recorded while it runs.
    held: HashSet<i64>,
}

#[derive(Default)]
pub struct Found {
    pub chores: Chores,
    tickets: Vec<Ticket>,
    cursor: Option<i64>,
    has_more: bool,
    due_in: Option<Duration>,
    raised_floors: Option<Floors>,
    were_due: usize,
}

impl Finder {
    /// One that looks everywhere.
    pub fn new() -> Self {
        Self {
            cursor: 0,
            has_fresh: true,
            due_at: Some(Instant::now()),
            released_keys: Vec::new(),
            floors: Floors::default(),
            left_behind: 0,
            drop_due_floor_at: None,
        }
    }

    /// When time alone calls for another search.
    pub fn next_search_at(&self) -> Option<Instant> {
        self.due_at.into_iter().chain(self.drop_due_floor_at).min()
    }

    /// Notes what a recorded result has made worth looking for.
    pub fn expect(&mut self, settled: &Settled, now: Instant) {
        match settled.retry_in {
            Some(wait) => self.due_by(now + wait),
            None => self.released_keys.extend(settled.order_key),
        }
    }

    fn due_by(&mut self, time: Instant) {
        self.due_at = Some(self.due_at.map_or(time, |due_at| due_at.min(time)));
    }

    pub fn next_search(&mut self, chores: Chores, is_probe: bool, held: &HashSet<i64>, now: Instant) -> Option<Search> {
        if !chores.is_empty() {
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
        (wants_due || fresh_after.is_some() || !keys.is_empty()).then(|| Search {
            chores,
            is_probe,
            fresh_after,
            wants_due,
            keys,
            floors: self.floors,
            raise_floors: (self.left_behind >= RAISE_FLOORS_AFTER).then_some(self.cursor),
            held: held.clone(),
        })
    }

    pub fn absorb(&mut self, found: Found, now: Instant) -> Vec<Ticket> {
        self.cursor = found.cursor.unwrap_or(self.cursor);
        self.has_fresh |= found.has_more;
        if let Some(floors) = found.raised_floors {
            (self.floors, self.left_behind) = (floors, 0);
            self.drop_due_floor_at.get_or_insert(now + TRUST_DUE_FLOOR);
        }
        self.left_behind += found.were_due;
        if let Some(wait) = found.due_in {
            self.due_by(now + wait);
        }
        found.tickets
    }
}

impl Search {
    pub async fn run(self, database: Database, lane: LaneId) -> store::Result<Found> {
        let mut connection = database.connect().await?;
        let mut found = Found { chores: self.chores, ..Found::default() };
        if let Some((order_by, _)) = self.chores.rekey {
            connection.rekey(&lane, order_by).await?;
        }
        if self.chores.hasten.is_some() {
            connection.hasten(&lane).await?;
        }
        if let Some(cursor) = self.raise_floors {
            found.raised_floors = Some(connection.raise_floors(&lane, self.floors, cursor).await?);
        }
        let floors = found.raised_floors.unwrap_or(self.floors);
        let millis = |millis: i64| Duration::from_millis(millis.unsigned_abs());
        if self.is_probe {
            found.tickets = connection.list_probe(&lane).await?;
            found.has_more = !found.tickets.is_empty();
            found.due_in =
                connection.next_due_ms(&lane, floors, &[]).await?.map(|wait| millis(wait).max(SHORTEST_PROBE_WAIT));
            // One at a time: none while another is still held.
            found.tickets.retain(|_| self.held.is_empty());
            return Ok(found);
        }

        if !self.keys.is_empty() {
            found.tickets = connection.list_heads(&lane, floors, &self.keys).await?;
        }
        let mut wants_next_due = self.wants_due;
        let mut held: Vec<i64> = self.held.iter().copied().collect();
        if self.wants_due {
            let due = connection.list_due(&lane, floors, &held, PAGE).await?;
            held.extend(due.iter().map(|ticket| ticket.id));
            found.were_due = due.len();
            found.tickets.extend(due);
        }
        if let Some(after) = self.fresh_after {
            let page = connection.list_fresh(&lane, floors, after, PAGE).await?;
            found.cursor = page.last().map(|row| row.ticket.id);
            found.has_more = page.len() == PAGE;
            wants_next_due |= page.iter().any(|row| row.scheduled);
            found.tickets.extend(page.into_iter().filter(|row| row.ready).map(|row| row.ticket));
        }
        if wants_next_due {
            found.due_in = connection.next_due_ms(&lane, floors, &held).await?.map(millis);
        }
        found.tickets.retain(|ticket| !self.held.contains(&ticket.id));
        Ok(found)
    }
}
