//! Writes `status.delivery`, a portal's totals, and the conditions `Delivering` and `Degraded`.

mod fields;
mod throttle;
pub mod writer;
