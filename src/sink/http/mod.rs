//! Making one HTTP request to an endpoint, past the egress guard.

mod connector;
pub mod endpoint;
pub mod error;
mod pool;
mod resolver;
pub mod tls;
mod write_tracker;
