//! Tracks the second tries of an attempt. A sink asks for a request to be sent again, without counting another attempt,
//! when it knows a remedy for the failure.
//!
//! The lane passes a `SecondTry` from one request to the next as an opaque value. Each sink declares its own remedies,
//! and uses each at most once in an attempt.

/// A change that a sink can make when it resends a request, such as fetching a new token. Each remedy is one bit.
#[derive(Clone, Copy)]
pub(super) struct Remedy(u8);

impl Remedy {
    /// Opens a new connection instead of reusing a pooled one. Every HTTP sink has this remedy.
    pub const NEW_CONNECTION: Self = Self(1);

    /// Declares a sink-specific remedy. `number` must be from 0 to 6, and unique among that sink's remedies.
    pub const fn of_sink(number: u8) -> Self {
        assert!(number < 7);
        Self(2 << number)
    }
}

/// The set of remedies that have been applied in the current attempt, as a bit mask. The default is the empty set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SecondTry(u8);

impl SecondTry {
    pub(super) fn uses(self, remedy: Remedy) -> bool {
        self.0 & remedy.0 != 0
    }

    pub(super) fn with(self, remedy: Remedy) -> Self {
        Self(self.0 | remedy.0)
    }
}
