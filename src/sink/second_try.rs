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
    /// The endpoint has switched to HTTP/1.1 by itself. This only notes that the request has had its second try.
    pub const HTTP1: Self = Self(2);
    /// Sends a request unchanged, because the server has turned it away unread.
    pub const RESENDS: [Self; 3] = [Self(4), Self(8), Self(16)];

    /// Declares a sink-specific remedy. `number` must be from 0 to 2, and unique among that sink's remedies.
    pub const fn of_sink(number: u8) -> Self {
        assert!(number < 3);
        Self(32 << number)
    }
}

/// What the earlier tries of the current attempt have found out. The default is a first try.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SecondTry {
    /// The remedies that have been applied, as a bit mask.
    remedies: u8,
    /// The memory to reserve for each event, if an earlier try had too little.
    pub memory: u32,
}

impl SecondTry {
    pub(super) fn uses(self, remedy: Remedy) -> bool {
        self.remedies & remedy.0 != 0
    }

    pub(super) fn with(self, remedy: Remedy) -> Self {
        Self { remedies: self.remedies | remedy.0, ..self }
    }

    pub(super) fn with_memory(self, memory: u32) -> Self {
        Self { memory, ..self }
    }
}
