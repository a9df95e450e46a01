//! Decides which events a subscription wants. Nothing here does I/O.

mod cel;
pub mod dampen;
pub mod glob;
pub mod hint;
pub mod selection;
pub mod timeline;
