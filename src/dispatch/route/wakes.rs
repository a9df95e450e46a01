//! Telling lanes of new deliveries.
//!
//! A backlog that is spread over many subscriptions gives each only a few from every batch, which its lane would read and
//! record in statements of their own. So those are told a few times a second, and the rest at once.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use crate::dispatch::roster::Roster;

const GATHER: Duration = Duration::from_millis(250);

pub struct Wakes<'a> {
    roster: &'a Roster,
    owed: HashSet<i64>,
    due_at: Instant,
}

impl<'a> Wakes<'a> {
    pub fn new(roster: &'a Roster) -> Self {
        Self { roster, owed: HashSet::new(), due_at: Instant::now() }
    }

    /// Each taker comes with whether more events of its namespace wait to be routed.
    pub fn after_batch(&mut self, takers: impl Iterator<Item = (i64, bool)>, is_last: bool) {
        for (subscription, expects_more) in takers {
            if expects_more {
                self.owed.insert(subscription);
            } else {
                self.roster.wake(subscription);
            }
        }
        if is_last || Instant::now() >= self.due_at {
            self.pay();
        }
    }

    fn pay(&mut self) {
        self.owed.drain().for_each(|subscription| _ = self.roster.wake(subscription));
        self.due_at = Instant::now() + GATHER;
    }
}

impl Drop for Wakes<'_> {
    fn drop(&mut self) {
        self.pay();
    }
}
