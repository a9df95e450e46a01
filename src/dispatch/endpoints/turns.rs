//! Decides when a leased endpoint is let go, and for how long.

use std::time::{Duration, Instant};

use crate::dispatch::leases::Idle;

/// How long an endpoint with nothing to do stays leased, so that its next event finds its worker and its connection.
const LINGER: Duration = Duration::from_secs(10);
/// How long a busy endpoint may keep its place while others wait for one.
const TURN: Duration = Duration::from_secs(5);
/// An endpoint that has something to do within this time counts as busy.
const SOON: Duration = Duration::from_millis(500);
/// An endpoint with pending deliveries is leased again after this long at the latest, since what blocks it may have been mended.
const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// The wait of an endpoint whose worker has ended by itself.
pub const AFTER_CRASH: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Standing {
    pub leased_at: Instant,
    pub idle: Option<Idle>,
}

impl Standing {
    /// When it next has something to do, unless it is woken.
    pub fn due_at(&self, now: Instant) -> Instant {
        self.idle.map_or(now, |idle| idle.until.unwrap_or(now + LONGEST_WAIT).min(now + LONGEST_WAIT))
    }

    /// Whether it is not worth keeping even while there is room.
    pub fn is_at_rest(&self, now: Instant) -> bool {
        self.idle.is_some_and(|idle| now >= idle.since + LINGER) && self.due_at(now) > now + LINGER
    }
}

/// Chooses up to `wanted` endpoints to give way to others, by their places in `held`. The idle ones go first, and then those whose
/// turn is over. In each group, the one that has been so the longest goes first.
pub fn give_way(held: &[Standing], wanted: usize, now: Instant) -> Vec<usize> {
    let rank = |standing: &Standing| match standing.idle {
        Some(idle) if standing.due_at(now) > now + SOON => Some((0, idle.since)),
        _ => (now >= standing.leased_at + TURN).then_some((1, standing.leased_at)),
    };
    let mut ranked: Vec<_> =
        held.iter().enumerate().filter_map(|(place, standing)| Some((rank(standing)?, place))).collect();
    ranked.sort_unstable();
    ranked.into_iter().take(wanted).map(|(_, place)| place).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An endpoint by its times in seconds: when it was leased, and from when until when it is idle.
    fn standing(start: Instant, leased_at: u64, idle: Option<(u64, Option<u64>)>) -> Standing {
        let at = |seconds| start + Duration::from_secs(seconds);
        Standing {
            leased_at: at(leased_at),
            idle: idle.map(|(since, until)| Idle { since: at(since), until: until.map(at) }),
        }
    }

    #[test]
    fn an_endpoint_is_kept_for_a_while_after_its_work_and_before_its_retry() {
        let start = Instant::now();
        let is_at_rest = |idle| standing(start, 0, idle).is_at_rest(start + Duration::from_secs(20));
        assert_eq!([None, Some((15, None)), Some((5, Some(25)))].map(is_at_rest), [false; 3]);
        assert_eq!([Some((5, None)), Some((5, Some(60)))].map(is_at_rest), [true; 2]);
        assert_eq!(standing(start, 0, Some((0, Some(86_400)))).due_at(start), start + LONGEST_WAIT);
    }

    #[test]
    fn the_idle_give_way_first_and_a_busy_one_only_after_its_turn() {
        let start = Instant::now();
        let held = [
            (19, None),
            (2, None),
            (18, Some((19, None))),
            (1, None),
            (17, Some((18, Some(90)))),
            (19, Some((19, Some(20)))),
        ];
        let held = held.map(|(leased_at, idle)| standing(start, leased_at, idle));
        let now = start + Duration::from_secs(20);
        assert_eq!(give_way(&held, 10, now), [4, 2, 3, 1]);
        assert_eq!(give_way(&held, 1, now), [4]);
    }
}
