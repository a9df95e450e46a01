//! Parses incoming events: CloudEvents, plain bodies, and other products' webhooks, whose signatures it checks
//! too. Nothing here does I/O.

pub mod cloudevents;
mod envelope;
pub mod request;
pub mod source;
