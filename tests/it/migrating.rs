//! Moving from other outboxes: their formats, their configurations, their events and their tables.

mod envelopes;
mod formats;
mod import;
mod relay;
mod relay_tables;
