//! An event as a request: its formats, templates and signatures, and Slack's messages. No I/O.

pub mod dialect;
pub mod format;
pub mod signing;
pub mod slack;
pub mod template;
