//! A tenant's program as the parent process knows it: its source, and how often it has exceeded a limit.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use serde::Serialize;

use super::Language;
use crate::runtime::lock;

/// A program is rested after every this many overruns. The first rest is `FIRST_REST`, and each next one twice as long.
const OVERRUNS_PER_REST: u32 = 10;
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);
/// The count starts again after this long without an overrun. It is above `LONGEST_REST`, or resting would clear it.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Program {
    pub(super) language: Language,
    /// JSON, which only the child process reads.
    pub(super) source: Box<str>,
    overruns: Mutex<Overruns>,
}

impl Program {
    pub fn new(language: Language, source: &impl Serialize) -> Arc<Self> {
        let source = serde_json::to_string(source).expect("a part of a spec is JSON").into();
        Arc::new(Self { language, source, overruns: Mutex::default() })
    }

    /// The end of the program's rest, if it is resting. Its events should wait until then.
    pub fn rests_until(&self, now: Instant) -> Option<Instant> {
        lock(&self.overruns).rests_until().filter(|until| *until > now)
    }

    /// A sentence to add to an overrun's message, if the program has been rested. It starts with a separator.
    pub fn rest_note(&self) -> &'static str {
        match lock(&self.overruns).count >= OVERRUNS_PER_REST {
            true => ". It keeps doing so, so it is rested for up to a minute at a time, and its events wait",
            false => "",
        }
    }

    #[cfg(test)]
    pub fn read<T: serde::de::DeserializeOwned>(&self) -> T {
        serde_json::from_str(&self.source).unwrap()
    }

    pub(super) fn note_overrun(&self) {
        lock(&self.overruns).add(Instant::now());
    }
}

#[derive(Debug, Default)]
struct Overruns {
    count: u32,
    last: Option<Instant>,
}

impl Overruns {
    fn add(&mut self, now: Instant) {
        let is_recent = self.last.replace(now).is_some_and(|last| now - last < FORGOTTEN_AFTER);
        self.count = if is_recent { self.count.saturating_add(1) } else { 1 };
    }

    fn rests_until(&self) -> Option<Instant> {
        let last = self.last.filter(|_| self.count.is_multiple_of(OVERRUNS_PER_REST))?;
        let earlier_rests = self.count / OVERRUNS_PER_REST - 1;
        Some(last + FIRST_REST.saturating_mul(2_u32.saturating_pow(earlier_rests)).min(LONGEST_REST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_tenth_overrun_brings_a_longer_rest_until_the_program_has_behaved_for_a_while() {
        let (mut overruns, now) = (Overruns::default(), Instant::now());
        let mut rests = |count, now| -> Vec<u64> {
            let rest = |_| {
                overruns.add(now);
                overruns.rests_until().map(|until| (until - now).as_secs())
            };
            (0..count).filter_map(rest).collect()
        };
        assert_eq!(rests(89, now), [1, 2, 4, 8, 16, 32, 60, 60]);
        assert_eq!(rests(10, now + FORGOTTEN_AFTER), [1]);
    }
}
