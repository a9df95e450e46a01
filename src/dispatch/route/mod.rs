//! Decides which subscriptions get each event, and queues a delivery for each.
//!
//! The router reads the inbox once for all subscriptions. A subscription that needs events which were already routed,
//! or whose filter is so costly that it would delay the others, reads the journal by itself until it has caught up.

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
