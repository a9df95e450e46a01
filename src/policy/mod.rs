//! When to try a delivery again, when to stop trying an endpoint, and how fast to send. No I/O.

pub mod breaker;
pub mod pace;
pub mod retry;
