//! Parses incoming events: CloudEvents, plain bodies, and other products' webhooks. Nothing here does I/O.

pub mod cloudevents;
mod envelope;
pub mod request;
