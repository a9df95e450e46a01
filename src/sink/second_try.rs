//! Sending a request again within one attempt, when a sink knows a remedy for what went wrong.
//!
//! The lane carries a `SecondTry` from one request to the next without looking inside. Each sink declares its own
//! remedies, and uses each at most once in an attempt.

/// One thing that a sink can do differently, such as fetching a new token.
#[derive(Clone, Copy)]
pub(super) struct Remedy(u8);

impl Remedy {
    /// Opening a connection rather than reusing one. Every sink that speaks HTTP has this remedy.
    pub const NEW_CONNECTION: Self = Self(1);

    /// A remedy of one sink. `number` is from 0 to 6, and tells it from that sink's other remedies.
    pub const fn of_sink(number: u8) -> Self {
        assert!(number < 7);
        Self(2 << number)
    }
}

/// The remedies that are in use for an attempt. The default has none.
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
