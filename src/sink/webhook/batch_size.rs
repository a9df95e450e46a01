//! Keeps a batch's body within `maxBytes`.
//!
//! The lane forms a batch before it loads the events, so it knows only the size of their data. What a format or a template
//! adds to that is guessed from the last body, and each body is checked once it is rendered.

use std::sync::atomic::{AtomicU32, Ordering};

/// What the attributes of a CloudEvent usually take.
pub const USUAL_ATTRIBUTES: u32 = 256;

pub struct BatchSize {
    max_bytes: usize,
    added_to_each: AtomicU32,
}

impl BatchSize {
    pub fn new(max_bytes: usize, added_to_each: u32) -> Self {
        Self { max_bytes, added_to_each: added_to_each.into() }
    }

    pub fn guess(&self, data_bytes: u32) -> u32 {
        data_bytes.saturating_add(self.added_to_each.load(Ordering::Relaxed))
    }

    /// Learns from a rendered body, given the sizes of its events' data. If it is too large and has several events,
    /// returns how many of them are likely to fit.
    pub fn check(&self, body_bytes: usize, data_bytes: &[usize]) -> Option<usize> {
        let (count, all_data) = (data_bytes.len(), data_bytes.iter().sum());
        let added = body_bytes.saturating_sub(all_data).div_ceil(count);
        self.added_to_each.store(added.try_into().unwrap_or(u32::MAX), Ordering::Relaxed);
        let mut total = 0;
        let fitting = data_bytes.iter().take_while(|bytes| {
            total += *bytes + added;
            total <= self.max_bytes
        });
        (count > 1 && body_bytes > self.max_bytes).then(|| fitting.count().clamp(1, count - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_that_is_too_large_is_cut_unless_it_has_one_event() {
        let size = BatchSize::new(1000, 0);
        assert_eq!((size.check(1000, &[100; 5]), size.guess(10)), (None, 110));
        assert_eq!(size.check(1500, &[100; 5]), Some(3));
        assert_eq!(size.check(5000, &[4000, 1]), Some(1));
        assert_eq!(size.check(5000, &[4000]), None);
    }
}
