//! Which of the statuses that have changed are written now. A write costs the API server as much as hundreds of
//! deliveries cost us.

use std::time::{Duration, Instant};

pub const TICK: Duration = Duration::from_millis(250);
const WRITES_PER_TICK: usize = 20;
/// Of those, for new counts alone.
const COUNTS_PER_TICK: usize = 3;
/// And of those, for a failure that has only happened again.
const REPEATS_PER_TICK: usize = 1;
/// How often a resource is written while its state stays the same.
const COUNTS_INTERVAL: Duration = Duration::from_secs(2);

/// What a status has to tell, the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    State,
    FirstState,
    Counts,
    RepeatedFailure,
}

pub struct Write<T> {
    pub news: News,
    /// Failed tries count too, or a few resources that cannot be written would take every turn.
    pub tried_at: Option<Instant>,
    pub what: T,
}

/// One tick's writes. Among equals, those that have waited longest go first.
pub fn choose<T>(mut wanted: Vec<Write<T>>, now: Instant) -> Vec<Write<T>> {
    wanted.retain(|it| it.news < News::Counts || it.tried_at.is_none_or(|at| now - at >= COUNTS_INTERVAL));
    wanted.sort_by_key(|it| (it.news.min(News::Counts), it.tried_at));
    let mut repeats = 0;
    wanted.retain(|it| {
        repeats += usize::from(it.news == News::RepeatedFailure);
        it.news != News::RepeatedFailure || repeats <= REPEATS_PER_TICK
    });
    let states = wanted.partition_point(|it| it.news < News::Counts);
    wanted.truncate(WRITES_PER_TICK.min(states + COUNTS_PER_TICK));
    wanted
}

#[cfg(test)]
mod tests {
    use super::{News::*, *};

    /// The places of those that each tick chooses, if all keep having the same news.
    fn ticks(news: &[News], count: u32) -> Vec<Vec<usize>> {
        let (start, mut tried) = (Instant::now(), vec![None; news.len()]);
        let tick = |number| {
            let wanted = (0..news.len()).map(|what| Write { news: news[what], tried_at: tried[what], what });
            let chosen: Vec<_> = choose(wanted.collect(), start + TICK * number).iter().map(|it| it.what).collect();
            chosen.iter().for_each(|place| tried[*place] = Some(start + TICK * number));
            chosen
        };
        (0..count).map(tick).collect()
    }

    #[test]
    fn states_go_first_and_counts_and_repeats_are_rationed() {
        let news = [RepeatedFailure, RepeatedFailure, Counts, Counts, Counts, FirstState, State];
        assert_eq!(ticks(&news, 3), [vec![6, 5, 0, 2, 3], vec![6, 5, 1, 4], vec![6, 5]]);
    }

    #[test]
    fn resources_that_can_never_be_written_leave_turns_for_the_others() {
        assert_eq!(ticks(&[State; 40], 2).concat(), (0..40).collect::<Vec<_>>());
        assert_eq!(ticks(&[Counts; 60], 20).concat(), (0..60).collect::<Vec<_>>());
    }
}
