//! Who a caller is, and what Kubernetes lets it do.

pub mod access;
pub mod reviews;
pub mod rights;
