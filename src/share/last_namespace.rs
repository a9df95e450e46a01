//! Tells whether a namespace has a resource to itself, so that it can be served in ways that would delay others.

use std::time::{Duration, Instant};

/// A namespace counts as alone once no other has asked for the resource for this long.
const ALONE_AFTER: Duration = Duration::from_secs(5);

/// The namespace that last asked for a resource.
pub struct LastNamespace {
    /// Empty until the first request.
    name: String,
    /// When it counts as alone, unless another asks before then.
    alone_at: Instant,
}

impl LastNamespace {
    pub fn new(now: Instant) -> Self {
        Self { name: String::new(), alone_at: now }
    }

    /// Notes a request, and returns whether its namespace is alone.
    pub fn note_request(&mut self, namespace: &str, now: Instant) -> bool {
        if self.name != namespace {
            self.alone_at = if self.name.is_empty() { now } else { now + ALONE_AFTER };
            namespace.clone_into(&mut self.name);
        }
        now >= self.alone_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespace_is_alone_only_while_no_other_has_asked_lately() {
        let start = Instant::now();
        let mut last = LastNamespace::new(start);
        let requests = [("a", 0), ("a", 1), ("b", 2), ("a", 3), ("a", 7), ("a", 8)];
        let is_alone = requests.map(|(name, second)| last.note_request(name, start + Duration::from_secs(second)));
        assert_eq!(is_alone, [true, true, false, false, false, true]);
    }
}
