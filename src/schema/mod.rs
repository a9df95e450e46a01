//! EventTypes: checking data against a schema, and the schemas that a dispatcher holds.

pub mod check;
pub mod registry;
