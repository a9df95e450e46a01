//! Sets up logging, and holds the modules for probes, metrics and traces.

mod probes;
pub mod traces;

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

pub use self::probes::{Readiness, serve};

/// Starts logging to stderr. Other crates' logs are dropped at every level, because they quote URLs, headers and whole
/// replies, which can include Secrets.
pub fn start_logging(level: LevelFilter) {
    let format = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let format = match std::io::stderr().is_terminal() {
        true => format.boxed(),
        false => format.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(format)
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level))
        .init();
}
