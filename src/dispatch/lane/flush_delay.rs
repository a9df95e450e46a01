//! Decides how long a result may wait so that it can be recorded in one statement with others.
//!
//! The fixed cost of a recording statement equals that of about thirty results in it. So the more lanes have results
//! waiting, the longer each lane waits. At 10 ms for each lane, the lanes together make about a hundred small
//! statements a second, until the delay reaches its limit of one second.

use std::{sync::Arc, time::Duration};

const PER_LANE: Duration = Duration::from_millis(10);
pub const SHORTEST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(1);

/// Counts the waiting lanes by its reference count: the dispatcher holds the original, and each lane holds a clone
/// while it has results waiting.
#[derive(Clone, Default)]
pub struct FlushDelay(Arc<()>);

impl FlushDelay {
    pub fn time(&self) -> Duration {
        let lanes = Arc::strong_count(&self.0) - 1;
        (PER_LANE * lanes as u32).clamp(SHORTEST, LONGEST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_with_the_lanes_that_wait_up_to_a_second() {
        let flush_delay = FlushDelay::default();
        let with = |lanes| (0..lanes).map(|_| flush_delay.clone()).collect::<Vec<_>>()[0].time().as_millis();
        assert_eq!([1, 10, 50, 5000, 1].map(with), [100, 100, 500, 1000, 100]);
    }
}
