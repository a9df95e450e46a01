//! Decides how many events the router takes for its next batch.

use std::time::Instant;

use crate::{share::LastNamespace, store::new_deliveries::SHORTEST_BUNDLE};

/// The usual limit. An event of another namespace may have to wait for a whole batch, so this bounds its delay.
const USUAL: usize = 500;
/// The limit while only one namespace publishes. It is for a backlog that is spread over so many subscriptions that a usual batch
/// would give each too few deliveries for a bundle.
const LARGEST: usize = 2500;

/// What became of a batch that was routed.
pub struct Outcome {
    /// How many events it was offered, and how many of those it had room for.
    pub offered: usize,
    pub taken: usize,
    /// How many subscriptions got deliveries.
    pub recipients: usize,
    /// Whether it needed the sandbox, which has only so long to answer for a whole batch.
    pub has_programs: bool,
}

pub struct BatchSize {
    wanted: usize,
    last_namespace: LastNamespace,
    is_alone: bool,
}

impl BatchSize {
    pub fn new(now: Instant) -> Self {
        Self { wanted: USUAL, last_namespace: LastNamespace::new(now), is_alone: true }
    }

    pub fn events(&self) -> usize {
        if self.is_alone { self.wanted } else { self.wanted.min(USUAL) }
    }

    /// Notes the namespaces that have events waiting.
    pub fn note_waiting<'a>(&mut self, namespaces: impl Iterator<Item = &'a str>, now: Instant) {
        namespaces.for_each(|namespace| self.is_alone = self.last_namespace.note_request(namespace, now));
    }

    pub fn note_routed(&mut self, Outcome { offered, taken, recipients, has_programs }: Outcome) {
        let limit = match recipients {
            _ if has_programs => USUAL,
            // The events may be for a portal, which keeps up with the router, and so gets pages no longer than its batches.
            0 => LARGEST,
            _ => (2 * SHORTEST_BUNDLE * recipients).clamp(USUAL, LARGEST),
        };
        self.wanted = limit.min(if taken < offered { taken + taken / 4 + 1 } else { self.wanted * 2 });
    }

    /// Halves the size, to close in on the event for which the database has refused a batch of `offered`.
    pub fn note_refused(&mut self, offered: usize) {
        self.wanted = offered / 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size after several full batches.
    fn settled(size: &mut BatchSize, recipients: usize, has_programs: bool) -> usize {
        for _ in 0..10 {
            size.note_routed(Outcome { offered: size.events(), taken: size.events(), recipients, has_programs });
        }
        size.events()
    }

    #[test]
    fn only_a_lone_namespace_with_many_plain_subscriptions_gets_larger_batches() {
        let now = Instant::now();
        let mut size = BatchSize::new(now);
        size.note_waiting(["shop"].into_iter(), now);
        let sizes = [(10, false), (0, false), (5000, false), (100, true), (100, false)]
            .map(|it| settled(&mut size, it.0, it.1));
        assert_eq!(sizes, [USUAL, LARGEST, LARGEST, USUAL, 2400]);

        size.note_waiting(["bank", "shop"].into_iter(), now);
        assert_eq!(size.events(), USUAL);
        size.note_waiting(["shop"].into_iter(), now);
        assert_eq!(settled(&mut size, 100, false), USUAL);
    }

    #[test]
    fn it_shrinks_to_what_fits_and_grows_again() {
        let mut size = BatchSize::new(Instant::now());
        size.note_routed(Outcome { offered: USUAL, taken: 100, recipients: 1, has_programs: false });
        assert_eq!(size.events(), 126);
        size.note_refused(126);
        assert_eq!((size.events(), settled(&mut size, 1, false)), (63, USUAL));
    }
}
