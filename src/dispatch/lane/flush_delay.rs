//! How long a result may wait for others to be recorded with.
//!
//! Recording costs the database as much for the statement as for thirty results in it. So the more lanes have results
//! waiting, the longer each waits, and together they make about a hundred small statements a second.

use std::{sync::Arc, time::Duration};

const PER_LANE: Duration = Duration::from_millis(10);
const SHORTEST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(1);

/// The dispatcher has one, and each lane holds a clone while it has results waiting.
#[derive(Clone, Default)]
pub struct Linger(Arc<()>);

impl Linger {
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
        let linger = Linger::default();
        let with = |lanes| (0..lanes).map(|_| linger.clone()).collect::<Vec<_>>()[0].time().as_millis();
        assert_eq!([1, 10, 50, 5000, 1].map(with), [100, 100, 500, 1000, 100]);
    }
}
