//! Routing: deciding which subscriptions get each event, and queueing a delivery for each.
//!
//! The router takes all subscriptions through the inbox together. One that has to go back in time, or whose filter is
//! too costly to make the others wait for, reads the journal by itself until it has caught up.

mod catalog;
mod catch_up;
mod gaps;
mod matching;
mod orphans;
mod refusals;
mod router;
mod waiting;
mod wakeups;

pub use self::{
    catch_up::{run as catch_up, why_unreadable},
    orphans::reroute,
    router::run,
};
