//! Finds out from Kubernetes who the caller of the API is, and what it may do.

pub mod access;
pub mod reviews;
pub mod rights;
