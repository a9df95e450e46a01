//! Decides which subscriptions get each event, and queues a delivery for each.
//!
//! The router reads the inbox once for all subscriptions. A subscription that needs events which were already routed,
//! or whose filter or fan-out would delay the others, falls behind. It then reads the journal until it has caught up.

mod batch;
mod batch_size;
mod catalog;
mod catch_up;
#[cfg(test)]
mod fixtures;
mod gaps;
mod index;
mod intake;
mod matched;
mod matching;
mod orphans;
mod refusals;
mod rounds;
mod router;
mod waiting;
mod wakeups;

pub use self::{
    catch_up::{CatchUp, why_unreadable},
    orphans::reroute,
    router::run,
};
