//! Holds the events that were found in the inbox until they are routed. Namespaces are served round-robin, so that a
//! million events from one namespace do not delay a single event from another.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::RangeInclusive,
};

/// The most runs of consecutive event numbers to hold: about 6 MiB, at 24 bytes each. A bulk publish makes only a few
/// long runs, so this limit is reached only after a long outage.
const MAX_RUNS: usize = 250_000;

#[derive(Default)]
pub struct Waiting {
    runs: BTreeMap<String, VecDeque<RangeInclusive<i64>>>,
    count: usize,
    /// The namespace that was served last.
    last: String,
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn has_any_of(&self, namespace: &str) -> bool {
        self.runs.contains_key(namespace)
    }

    pub fn is_full(&self) -> bool {
        self.count >= MAX_RUNS
    }

    pub fn push(&mut self, namespace: String, event: i64) {
        let runs = self.runs.entry(namespace).or_default();
        match runs.back_mut() {
            Some(run) if *run.end() + 1 == event => *run = *run.start()..=event,
            _ => {
                runs.push_back(event..=event);
                self.count += 1;
            }
        }
    }

    /// Returns the next events, round-robin across namespaces and in order within each. Any prefix of the result is
    /// therefore a fair batch too.
    pub fn peek(&self, most: usize) -> Vec<(String, i64)> {
        let (served, due): (Vec<_>, Vec<_>) = self.runs.iter().partition(|(namespace, _)| **namespace <= self.last);
        let mut turns: VecDeque<_> = due
            .into_iter()
            .chain(served)
            .map(|(namespace, runs)| (namespace, runs.iter().cloned().flatten()))
            .collect();
        let mut next = Vec::new();
        while let Some((namespace, mut events)) = turns.pop_front().filter(|_| next.len() < most) {
            if let Some(event) = events.next() {
                next.push((namespace.clone(), event));
                turns.push_back((namespace, events));
            }
        }
        next
    }

    /// Removes `done`, which must be a prefix of what `peek` returned.
    pub fn remove(&mut self, done: &[(String, i64)]) {
        for (namespace, _) in done {
            let Some(runs) = self.runs.get_mut(namespace) else { continue };
            if runs.pop_front_if(|run| run.next().is_some() && run.is_empty()).is_some() {
                self.count -= 1;
            }
            if runs.is_empty() {
                self.runs.remove(namespace);
            }
        }
        if let Some((namespace, _)) = done.last() {
            self.last.clone_from(namespace);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn namespaces_take_turns_and_keep_their_own_order() {
        let mut waiting = Waiting::default();
        (1..=5).chain([9]).for_each(|event| waiting.push("bulk".into(), event));
        [7, 6].into_iter().for_each(|event| waiting.push("shop".into(), event));

        let mut served = Vec::new();
        while !waiting.is_empty() {
            let batch = waiting.peek(3);
            served.push(batch[0].1);
            waiting.remove(&batch[..1]);
        }
        assert_eq!(served, [1, 7, 2, 6, 3, 4, 5, 9]);
    }
}
