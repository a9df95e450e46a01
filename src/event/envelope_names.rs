//! The marks by which an event that came in another product's envelope can go out in it again.

/// Names the envelope that an event came in.
pub const EXTENSION: &str = "outboxenvelope";
pub const DELTAGLIDER: &str = "deltaglider";
pub const DELTAGLIDER_SCHEMA: &str = "deltaglider.event.v1";
