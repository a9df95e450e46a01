//! The HTTP client that sinks use. It connects only to addresses that the egress guard allows.

mod connection;
mod connector;
pub mod endpoint;
pub mod error;
mod pool;
mod resolver;
mod status_line;
mod tcp;
pub mod tls;
mod watched;
