//! Writes `status.delivery` and the condition `Delivering`.

mod fields;
mod throttle;
pub mod writer;
