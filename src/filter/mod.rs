//! Decides which events a subscription wants.
//!
//! An entry of `matches` that only has simple globs is decided on the spot. Any other is a program for the sandbox.
//! `entry.rs` tells the two apart, `matcher.rs` is what runs in the sandbox, and `answers.rs` collects what it says.

pub mod answers;
mod cel;
mod cel_value;
mod compiled;
pub mod customer;
pub mod dampen;
pub mod endpoint;
pub mod entry;
pub mod glob;
pub mod hint;
pub mod matcher;
pub mod selection;
pub mod simple_glob;
pub mod timeline;

pub use self::compiled::{Choice, Filter};
