//! The limits of tenants' programs. `docs/security.md` states them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// All that a child process may allocate, its stack included.
pub const MEMORY: u64 = 192 << 20;
pub const STACK: usize = 32 << 20;
/// The processor time for compiling a program when it is declared. Later it may take twice as long, so that a program
/// which only just passed does not begin to fail on a slower machine.
pub const COMPILE_TIME: Duration = Duration::from_secs(1);
/// The processor time for parsing an event. That depends on the event's size alone, so no legal event comes near it.
pub const PARSE_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Language {
    /// One entry of `matches`.
    Filter,
    /// The template of a webhook's body.
    Template,
    /// The templates of a Slack message, or none for the default message.
    SlackMessage,
    /// An EventType's JSON Schema.
    Schema,
}

impl Language {
    /// The processor time for one run on one event.
    pub fn run_time(self) -> Duration {
        Duration::from_millis(match self {
            Self::Filter => 100,
            Self::Schema => 500,
            Self::Template | Self::SlackMessage => 1000,
        })
    }
}

/// The limit that a program has exceeded. The message follows a subject such as "the filter".
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Overrun {
    #[error("needs too much processor time (over {0:?}); simplify it")]
    Time(Duration),
    #[error("needs too much memory (over {} MiB); simplify it", (MEMORY >> 20) - (STACK >> 20) as u64)]
    Memory,
    #[error("recurses too deeply; simplify it, and do not make a value that contains itself")]
    Stack,
    #[error("crashed its interpreter; write it in another way")]
    Crash,
}
