//! Events as they come from outside: CloudEvents, plain bodies, and other products' webhooks. No I/O.

pub mod cloudevents;
mod envelope;
pub mod request;
