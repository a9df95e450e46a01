//! The HTTP client that sinks use. It connects only to addresses that the egress guard allows.

mod connector;
pub mod endpoint;
pub mod error;
mod pool;
mod resolver;
pub mod tls;
mod write_tracker;
