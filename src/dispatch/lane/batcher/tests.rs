//! Which batches are formed, at times that each test chooses.

use super::*;
use crate::{resources::Span, sink::SecondTry, store::queue::PendingDelivery};

const LIMITS: Batch = Batch { max_events: 4, max_bytes: 100, max_wait: Span::seconds(10) };

struct Lane {
    batcher: Batcher,
    listed: VecDeque<Job>,
    start: Instant,
}

impl Lane {
    /// Each delivery is a size and an order key, or 0 for none. The ids count from 1, and all are a second old.
    fn new(deliveries: &[(i32, i64)]) -> Self {
        let start = Instant::now();
        let jobs = (1..).zip(deliveries).map(|(id, &(size, key))| {
            let (order_key, redelivery_salt) = (Some(key).filter(|key| *key != 0), None);
            let pending = PendingDelivery {
                id,
                event: id,
                size,
                attempts: 0,
                forgiven: 0,
                age_ms: 1000,
                order_key,
                redelivery_salt,
            };
            Job { pending, listed_at: start, second_try: SecondTry::default() }
        });
        Self { batcher: Batcher::default(), listed: jobs.collect(), start }
    }

    /// The error is the second at which a batch is due.
    fn next_at(&mut self, second: u64) -> Result<Vec<Job>, u64> {
        let now = self.start + Duration::from_secs(second);
        match self.batcher.next(&mut self.listed, &LIMITS, |job| job.pending.size as u32, true, now) {
            Next::Batch(batch) => Ok(batch),
            Next::At(due_at) => Err((due_at - self.start).as_secs()),
            Next::Nothing => Ok(Vec::new()),
        }
    }

    fn next_ids(&mut self) -> Vec<i64> {
        ids(&self.next_at(60).unwrap())
    }

    fn record(&mut self, id: i64, key: i64, is_retried: bool) -> Vec<i64> {
        self.batcher.forget(id, Some(key));
        ids(&self.batcher.note_recorded(&Settled {
            id,
            order_key: Some(key),
            retry_in: is_retried.then_some(Duration::ZERO),
        }))
    }
}

fn ids(jobs: &[Job]) -> Vec<i64> {
    jobs.iter().map(|job| job.pending.id).collect()
}

#[test]
fn a_full_batch_goes_at_once_and_another_when_its_oldest_event_has_waited() {
    let mut lane = Lane::new(&[(1, 0); 6]);
    assert_eq!(lane.next_at(0).map(|it| ids(&it)), Ok(vec![1, 2, 3, 4]));
    assert_eq!(lane.next_at(8).map(|it| ids(&it)), Err(9));
    assert_eq!(lane.next_at(9).map(|it| ids(&it)), Ok(vec![5, 6]));
}

#[test]
fn an_event_that_is_too_large_or_was_refused_goes_alone() {
    let mut lane = Lane::new(&[(60, 0), (40, 0), (1, 0), (500, 0), (1, 0), (1, 0), (1, 0), (1, 0)]);
    lane.batcher.note_refused(6);
    let batches = [(); 6].map(|()| lane.next_ids());
    assert_eq!(batches, [vec![1, 2], vec![3], vec![4], vec![5], vec![6], vec![7, 8]]);
}

#[test]
fn a_key_that_is_in_one_batch_starts_no_other() {
    let mut lane = Lane::new(&[(1, 7), (1, 7), (1, 8), (1, 8), (1, 8), (1, 9), (1, 0)]);
    let batch = lane.next_at(0).unwrap();
    assert_eq!(ids(&Batcher::take_followers(&mut lane.listed, &batch)), [5]);
    assert_eq!(lane.next_ids(), [6, 7]);
}

#[test]
fn halves_go_together_unless_they_share_a_key() {
    for (last_key, second_half) in [(9, vec![3, 4]), (7, vec![])] {
        let mut lane = Lane::new(&[(1, 7), (1, 8), (1, 9), (1, last_key)]);
        let batch = lane.next_at(0).unwrap();
        lane.batcher.give_back(batch, 2);
        assert_eq!([lane.next_ids(), lane.next_ids()], [vec![1, 2], second_half]);
    }
}

#[test]
fn a_waiting_half_loses_the_deliveries_behind_one_that_is_retried() {
    let mut lane = Lane::new(&[(1, 7), (1, 8), (1, 7), (1, 8)]);
    let batch = lane.next_at(0).unwrap();
    lane.batcher.give_back(batch, 2);
    assert_eq!(lane.next_ids(), [1, 2]);
    assert_eq!([lane.record(1, 7, true), lane.record(2, 8, false)], [vec![3], vec![]]);
    assert_eq!(lane.next_ids(), [4]);
}
