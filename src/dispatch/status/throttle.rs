//! Chooses which of the changed statuses to write in each tick. Writes are rationed because one costs the Kubernetes
//! API server as much as hundreds of deliveries cost the dispatcher.

use std::time::{Duration, Instant};

pub const TICK: Duration = Duration::from_millis(250);
const WRITES_PER_TICK: usize = 20;
/// How many of a tick's writes may be for statuses whose state has not changed.
const COUNTS_PER_TICK: usize = 3;
/// How many of the `COUNTS_PER_TICK` writes may be for a status whose only change is that the same failure recurred.
const REPEATS_PER_TICK: usize = 1;
/// The shortest time between two writes to a resource whose state stays the same.
const COUNTS_INTERVAL: Duration = Duration::from_secs(2);

/// The kinds of change to a status, with the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    State,
    FirstState,
    Counts,
    RepeatedFailure,
}

pub struct Write<T> {
    pub change: Change,
    /// When a write of this status was last tried. Failed writes count too, or a few resources that can never be
    /// written would use up every tick's writes.
    pub tried_at: Option<Instant>,
    pub what: T,
}

/// Chooses one tick's writes. Among equally urgent ones, those that were tried longest ago go first.
pub fn choose<T>(mut wanted: Vec<Write<T>>, now: Instant) -> Vec<Write<T>> {
    wanted.retain(|it| it.change < Change::Counts || it.tried_at.is_none_or(|at| now - at >= COUNTS_INTERVAL));
    wanted.sort_by_key(|it| (it.change.min(Change::Counts), it.tried_at));
    let mut repeats = 0;
    wanted.retain(|it| {
        repeats += usize::from(it.change == Change::RepeatedFailure);
        it.change != Change::RepeatedFailure || repeats <= REPEATS_PER_TICK
    });
    let states = wanted.partition_point(|it| it.change < Change::Counts);
    wanted.truncate(WRITES_PER_TICK.min(states + COUNTS_PER_TICK));
    wanted
}

#[cfg(test)]
mod tests {
    use super::{Change::*, *};

    /// Returns the indexes that each of `count` ticks chooses, if every resource has the same kind of change each time.
    fn ticks(change: &[Change], count: u32) -> Vec<Vec<usize>> {
        let (start, mut tried) = (Instant::now(), vec![None; change.len()]);
        let tick = |number| {
            let wanted = (0..change.len()).map(|what| Write { change: change[what], tried_at: tried[what], what });
            let chosen: Vec<_> = choose(wanted.collect(), start + TICK * number).iter().map(|it| it.what).collect();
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
    fn resources_that_can_never_be_written_leave_turns_for_the_others() {
        assert_eq!(ticks(&[State; 40], 2).concat(), (0..40).collect::<Vec<_>>());
        assert_eq!(ticks(&[Counts; 60], 20).concat(), (0..60).collect::<Vec<_>>());
    }
}
