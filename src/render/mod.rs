//! Turns events into requests: formats, templates, signatures and Slack messages. Nothing here does I/O.

pub mod batch;
pub mod dialect;
pub mod format;
mod mrkdwn;
pub mod signing;
pub mod slack;
pub mod template;
