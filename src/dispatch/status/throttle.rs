//! Chooses which of the changed statuses to write in each tick. Writes are rationed because one costs the Kubernetes
//! API server as much as hundreds of deliveries cost the dispatcher.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

pub const TICK: Duration = Duration::from_millis(250);
const WRITES_PER_TICK: usize = 20;
/// How many of a tick's writes may be for statuses whose state has not changed.
const COUNT_WRITES_PER_TICK: usize = 3;
/// How many of the `COUNT_WRITES_PER_TICK` writes may be for a status whose only change is that the same failure
/// recurred.
const REPEAT_WRITES_PER_TICK: usize = 1;
/// The shortest time between two writes to a resource whose state stays the same.
const COUNTS_INTERVAL: Duration = Duration::from_secs(2);

/// The kinds of change to a status, with the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// The delivery state has changed.
    State,
    /// The resource has no delivery state yet.
    FirstState,
    /// The state is the same, but counts, times or messages have changed.
    Counts,
    /// Only the last failure has changed, because the same failure has happened again.
    RepeatedFailure,
}

/// A status that needs to be written.
pub struct Write<'a, T> {
    pub namespace: &'a str,
    pub change: Change,
    /// When a write of this status was last tried. Failed writes count too, or a few resources that can never be
    /// written would use up every tick's writes.
    pub tried_at: Option<Instant>,
    /// The caller's data for the write, which is passed through unchanged.
    pub payload: T,
}

/// Chooses one tick's writes. Namespaces take turns, so the first write of each goes before the second of any.
/// Within a namespace the most urgent goes first, and then the one that was tried longest ago.
pub fn choose<'a, T>(mut candidates: Vec<Write<'a, T>>, now: Instant) -> Vec<Write<'a, T>> {
    candidates.retain(|it| it.change < Change::Counts || it.tried_at.is_none_or(|at| now - at >= COUNTS_INTERVAL));
    // A repeated failure is sorted as a change of counts, so that it cannot be postponed forever.
    candidates.sort_by_key(|it| (it.change.min(Change::Counts), it.tried_at));
    // A write's turn is its position among the writes of its namespace. The sort by turn is stable, so it interleaves
    // the namespaces and keeps the order of urgency within each turn.
    let mut writes_by_namespace: HashMap<&str, usize> = HashMap::new();
    let with_turn = |write: Write<'a, T>| {
        let earlier = writes_by_namespace.entry(write.namespace).or_default();
        (std::mem::replace(earlier, *earlier + 1), write)
    };
    let mut turns: Vec<(usize, Write<T>)> = candidates.into_iter().map(with_turn).collect();
    turns.sort_by_key(|(turn, _)| *turn);

    let (mut counts, mut repeats) = (0, 0);
    let is_within_limits = |write: &Write<T>| {
        let (is_count, is_repeat) = (write.change >= Change::Counts, write.change == Change::RepeatedFailure);
        let fits = (!is_count || counts < COUNT_WRITES_PER_TICK) && (!is_repeat || repeats < REPEAT_WRITES_PER_TICK);
        counts += usize::from(fits && is_count);
        repeats += usize::from(fits && is_repeat);
        fits
    };
    turns.into_iter().map(|(_, write)| write).filter(is_within_limits).take(WRITES_PER_TICK).collect()
}

#[cfg(test)]
mod tests {
    use super::{Change::*, *};

    /// Returns the indexes that each of `count` ticks chooses, if every resource has the same kind of change each time.
    fn ticks(change: &[Change], count: u32) -> Vec<Vec<usize>> {
        let (start, mut tried) = (Instant::now(), vec![None; change.len()]);
        let tick = |number| {
            let candidates = (0..change.len()).map(|payload| Write {
                namespace: "",
                change: change[payload],
                tried_at: tried[payload],
                payload,
            });
            let chosen: Vec<_> =
                choose(candidates.collect(), start + TICK * number).iter().map(|it| it.payload).collect();
            chosen.iter().for_each(|place| tried[*place] = Some(start + TICK * number));
            chosen
        };
        (0..count).map(tick).collect()
    }

    #[test]
    fn states_go_first_and_counts_and_repeats_are_rationed() {
        let change = [RepeatedFailure, RepeatedFailure, Counts, Counts, Counts, FirstState, State];
        assert_eq!(ticks(&change, 3), [vec![6, 5, 0, 2, 3], vec![6, 5, 1, 4], vec![6, 5]]);
    }

    #[test]
    fn a_namespace_with_many_changes_does_not_keep_another_from_its_write() {
        for busy in [State, Counts] {
            let write = |namespace, change| Write { namespace, change, tried_at: None, payload: () };
            let candidates = (0..1000).map(|_| write("busy", busy)).chain([write("shop", Counts)]);
            assert_eq!(choose(candidates.collect(), Instant::now())[1].namespace, "shop");
        }
    }

    #[test]
    fn resources_that_can_never_be_written_leave_turns_for_the_others() {
        assert_eq!(ticks(&[State; 40], 2).concat(), (0..40).collect::<Vec<_>>());
        assert_eq!(ticks(&[Counts; 60], 20).concat(), (0..60).collect::<Vec<_>>());
    }
}
