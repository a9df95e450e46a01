//! Holds the events that were found in the inbox until they are routed.
//!
//! The namespace that has cost the router the least effort goes next. Effort is counted in deliveries, so neither a
//! million events nor a wide fan-out in one namespace delays the events of another.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, VecDeque},
    ops::RangeInclusive,
};

/// The most runs of consecutive event numbers to hold: about 6 MiB, at 24 bytes each. A bulk publish makes only a few
/// long runs, so this limit is reached only after a long outage.
const MAX_RUNS: usize = 250_000;

/// The waiting events of one namespace.
struct Queue {
    runs: VecDeque<RangeInclusive<i64>>,
    events: usize,
    /// The effort spent on the namespace so far.
    spent: usize,
    /// The effort of its last event, which the next ones are expected to take too.
    last_effort: usize,
}

#[derive(Default)]
pub struct Waiting {
    queues: BTreeMap<String, Queue>,
    runs: usize,
    /// The initial `spent` of a namespace that begins to wait. It follows that of the namespace served last, so a newcomer
    /// goes first but has saved up no credit.
    floor: usize,
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        self.runs == 0
    }

    pub fn count_of(&self, namespace: &str) -> usize {
        self.queues.get(namespace).map_or(0, |queue| queue.events)
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.queues.keys().map(String::as_str)
    }

    pub fn is_full(&self) -> bool {
        self.runs >= MAX_RUNS
    }

    pub fn push(&mut self, namespace: String, event: i64) {
        let empty = Queue { runs: VecDeque::new(), events: 0, spent: self.floor, last_effort: 1 };
        let queue = self.queues.entry(namespace).or_insert(empty);
        queue.events += 1;
        match queue.runs.back_mut() {
            Some(run) if *run.end() + 1 == event => *run = *run.start()..=event,
            _ => {
                queue.runs.push_back(event..=event);
                self.runs += 1;
            }
        }
    }

    /// Returns the next events, in order within each namespace. Any prefix of the result is a fair batch too.
    pub fn peek(&self, most: usize) -> Vec<(String, i64)> {
        let mut queues: Vec<_> = self
            .queues
            .iter()
            .map(|(namespace, queue)| (namespace, queue, queue.runs.iter().cloned().flatten()))
            .collect();
        let mut turns: BinaryHeap<_> =
            queues.iter().enumerate().map(|(index, it)| Reverse((it.1.spent, index))).collect();
        let mut next = Vec::new();
        while let Some(Reverse((spent, index))) = turns.pop().filter(|_| next.len() < most) {
            let (namespace, queue, events) = &mut queues[index];
            if let Some(event) = events.next() {
                next.push(((*namespace).clone(), event));
                turns.push(Reverse((spent + queue.last_effort, index)));
            }
        }
        next
    }

    /// Removes `done`, which must be a prefix of what `peek` returned. `efforts` has what each of those events took.
    pub fn remove(&mut self, done: &[(String, i64)], efforts: &[usize]) {
        for ((namespace, _), effort) in done.iter().zip(efforts) {
            let Some(queue) = self.queues.get_mut(namespace) else { continue };
            self.floor = queue.spent;
            (queue.events, queue.spent, queue.last_effort) = (queue.events - 1, queue.spent + effort, *effort);
            if queue.runs.pop_front_if(|run| run.next().is_some() && run.is_empty()).is_some() {
                self.runs -= 1;
            }
            if queue.runs.is_empty() {
                self.queues.remove(namespace);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Routes one event at a time, until none is left.
    fn served(mut waiting: Waiting, effort: impl Fn(&str) -> usize) -> Vec<i64> {
        let next = || {
            let first = waiting.peek(3).into_iter().next()?;
            waiting.remove(std::slice::from_ref(&first), &[effort(&first.0)]);
            Some(first.1)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn namespaces_take_turns_and_keep_their_own_order() {
        let mut waiting = Waiting::default();
        (1..=5).chain([9]).for_each(|event| waiting.push("bulk".into(), event));
        [7, 6].into_iter().for_each(|event| waiting.push("shop".into(), event));
        assert_eq!(served(waiting, |_| 1), [1, 7, 2, 6, 3, 4, 5, 9]);
    }

    #[test]
    fn turns_are_counted_in_deliveries_and_not_in_events() {
        let mut waiting = Waiting::default();
        (1..=3).for_each(|event| waiting.push("broad".into(), event));
        (11..=16).for_each(|event| waiting.push("narrow".into(), event));
        let effort = |namespace: &str| if namespace == "broad" { 3 } else { 1 };
        assert_eq!(served(waiting, effort), [1, 11, 12, 13, 2, 14, 15, 16, 3]);
    }
}
