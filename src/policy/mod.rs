//! Decides when to retry a delivery, when to stop trying an endpoint, and how fast to send. Nothing here does I/O.

pub mod breaker;
pub mod pace;
pub mod retry;
