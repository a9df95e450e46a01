//! Which events a subscription wants. No I/O.

mod cel;
pub mod dampen;
pub mod glob;
pub mod hint;
pub mod selection;
pub mod timeline;
