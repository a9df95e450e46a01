//! Tracks the ranges of inbox numbers in which events that the router has not seen can still appear.
//!
//! Scanning the whole inbox would be correct but slow: it is full of deleted rows, which cannot be vacuumed while any
//! transaction stays open. So the router searches only above the last number that it saw, and in the gaps that it
//! skipped. A gap is kept until every transaction that could have taken one of its numbers has ended.

use crate::store::discovery::Discovery;

/// With more gaps than this, the closest ones are merged. The only cost is that some numbers are searched again.
const MAX_GAPS: usize = 64;
/// A gap at least this wide is slow to search, because it can be full of dead rows. That happens, for example, when the
/// router starts while a transaction is open.
const WIDE: i64 = if cfg!(test) { 2 } else { 1000 };

#[derive(Clone, Copy)]
struct Gap {
    low: i64,
    high: i64,
    /// Every transaction that could commit an event in this gap has a lower id than this.
    horizon: i64,
    /// For a wide gap, how many transactions below `horizon` were running at its last search. While this is set, the
    /// gap is left out of searches, since it cannot gain an event until one of them ends.
    awaited: Option<usize>,
}

pub struct Gaps(Vec<Gap>);

impl Gaps {
    pub fn everything() -> Self {
        Self(vec![Gap { low: 0, high: i64::MAX, horizon: i64::MAX, awaited: None }])
    }

    pub fn bounds(&self) -> (Vec<i64>, Vec<i64>) {
        self.0.iter().filter(|gap| gap.awaited.is_none()).map(|gap| (gap.low, gap.high)).unzip()
    }

    pub fn has_awaited(&self) -> bool {
        self.0.iter().any(|gap| gap.awaited.is_some())
    }

    /// Puts a wide gap back into the search if a transaction that it waits for may have ended, and returns whether
    /// there was any such gap. The caller must then search again, or events that committed later would be routed first.
    pub fn wake(&mut self, found: &Discovery) -> bool {
        let ended = |gap: &mut Gap| gap.awaited.take_if(|awaited| Some(*awaited) != found.running_below(gap.horizon));
        self.0.iter_mut().filter_map(ended).count() > 0
    }

    /// Splits the gaps around the events that a search found, and drops those that can no longer be filled.
    /// `is_cut_short` means that the search hit its row limit, so nothing above its last event was searched.
    pub fn absorb(&mut self, found: &Discovery, is_cut_short: bool) {
        let searched_to = found.events.last().copied().filter(|_| is_cut_short).unwrap_or(i64::MAX);
        let mut events = found.events.iter().copied().peekable();
        let mut rest = Vec::new();
        for mut gap in self.0.drain(..) {
            while let Some(event) = events.next_if(|event| *event <= gap.high) {
                rest.push(Gap {
                    low: gap.low,
                    high: event - 1,
                    horizon: gap.horizon.min(found.next_xid),
                    awaited: None,
                });
                gap.low = event + 1;
            }
            rest.push(gap);
        }
        rest.retain_mut(|gap| {
            let running = found.running_below(gap.horizon).filter(|_| gap.high <= searched_to);
            gap.awaited = running.filter(|_| gap.high - gap.low >= WIDE);
            gap.low <= gap.high && running != Some(0)
        });
        self.0 = rest;
    }

    /// Merges the closest gaps if there are more than `MAX_GAPS`. Call it only when every event found so far has left
    /// the inbox. Otherwise an event that lies between two merged gaps would be found twice.
    pub fn compact(&mut self) {
        if self.0.len() <= MAX_GAPS {
            return;
        }
        let mut distances: Vec<i64> = self.0.windows(2).map(|pair| pair[1].low - pair[0].high).collect();
        let widest_joined = *distances.select_nth_unstable(self.0.len() - MAX_GAPS).1;
        self.0.dedup_by(|next, gap| {
            let joins = next.low - gap.high <= widest_joined && next.high != i64::MAX;
            if joins {
                *gap = Gap { low: gap.low, high: next.high, horizon: gap.horizon.max(next.horizon), awaited: None };
            }
            joins
        });
    }

    /// Whether there are so many gaps that a search would be too slow until `compact` has been called. The limit is
    /// well above the size of a page, because one search can open a gap for each event. Those gaps close in the next
    /// search, unless a transaction stays open.
    pub fn has_too_many(&self) -> bool {
        self.0.len() > 100_000
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;

    use super::*;

    /// A model of the inbox, whose transactions take event numbers and end in any order.
    #[derive(Default)]
    struct Model {
        last_number: i64,
        last_xid: i64,
        running: BTreeMap<u8, (i64, Vec<i64>)>,
        inbox: BTreeSet<i64>,
    }

    impl Model {
        fn xid(&mut self) -> i64 {
            self.last_xid += 1;
            self.last_xid
        }

        fn search(&mut self, gaps: &Gaps, most: usize) -> Discovery {
            let (lows, highs) = gaps.bounds();
            let events = lows
                .into_iter()
                .zip(highs)
                .flat_map(|(low, high)| self.inbox.range(low..=high))
                .copied()
                .take(most)
                .collect();
            let running = self.running.values().map(|(xid, _)| *xid).collect();
            Discovery { events, running, unseen_xid: self.last_xid + 1, next_xid: self.xid(), ..Discovery::default() }
        }

        fn route(&mut self, gaps: &mut Gaps, most: usize) {
            let mut found = self.search(gaps, most);
            if gaps.wake(&found) {
                found = self.search(gaps, most);
            }
            assert!(found.events.iter().eq(self.inbox.iter().take(most)), "a search sees what a full scan would");
            self.inbox.retain(|event| !found.events.contains(event));
            gaps.absorb(&found, found.events.len() == most);
            gaps.compact();
        }
    }

    #[test]
    fn a_wide_gap_is_not_searched_until_a_transaction_that_could_fill_it_ends() {
        let running = BTreeMap::from([(0, (1, vec![7]))]);
        let (mut model, mut gaps) =
            (Model { last_number: 50, last_xid: 1, running, inbox: [50].into() }, Gaps::everything());
        model.route(&mut gaps, 10);
        model.route(&mut gaps, 10);
        assert_eq!(gaps.bounds().0, [51]);
        (model.running, model.inbox) = (BTreeMap::new(), [7, 51].into());
        model.route(&mut gaps, 10);
        assert!(model.inbox.is_empty());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_commit_is_missed_and_every_gap_closes(steps in prop::collection::vec((0..9u8, 0..5u8), 0..1200)) {
            let (mut model, mut gaps) = (Model::default(), Gaps::everything());
            for (step, session) in steps {
                match step {
                    0..=4 => {
                        let xid = model.xid();
                        model.last_number += 1;
                        model.running.entry(session).or_insert((xid, Vec::new())).1.push(model.last_number);
                    }
                    // Session 0 stays open to the end.
                    5 | 6 if session > 0 => model.inbox.extend(model.running.remove(&session).unwrap_or_default().1),
                    7 if session > 0 => _ = model.running.remove(&session),
                    _ => model.route(&mut gaps, usize::from(session) + 1),
                }
                prop_assert!(gaps.0.len() <= MAX_GAPS + 1);
            }
            model.inbox.extend(std::mem::take(&mut model.running).into_values().flat_map(|(_, numbers)| numbers));
            model.route(&mut gaps, usize::MAX);
            model.route(&mut gaps, usize::MAX);
            prop_assert_eq!(gaps.0.len(), 1);
        }
    }
}
