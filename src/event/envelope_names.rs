//! Names that record which product's envelope an event arrived in, so that it can be sent in the same envelope.

/// The CloudEvents extension whose value names the envelope that an event arrived in.
pub const EXTENSION: &str = "outboxenvelope";
pub const DELTAGLIDER: &str = "deltaglider";
pub const DELTAGLIDER_SCHEMA: &str = "deltaglider.event.v1";
