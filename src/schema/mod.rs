//! Checks event data against the schemas of EventTypes, and caches those schemas for a dispatcher.

pub mod check;
pub mod registry;
