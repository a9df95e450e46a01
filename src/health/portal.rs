//! Judges a portal by the totals of its endpoints.

use crate::{resources::State, store::portals::Totals};

/// Some of the strangers' endpoints will always be failing, so a portal counts as delivering unless all of them are.
pub fn state_and_cause(totals: &Totals) -> (State, String) {
    match (totals.failing, totals.endpoints) {
        (0, 0) => (State::Idle, "no customer has an endpoint".to_owned()),
        (0, _) if totals.delivered == 0 => (State::Idle, "nothing has been delivered yet".to_owned()),
        (0, _) => (State::Healthy, "deliveries succeed".to_owned()),
        (failing, all) if failing == all => (State::Failing, "every endpoint is failing".to_owned()),
        (1, all) => (State::Retrying, format!("1 of {all} endpoints is failing")),
        (failing, all) => (State::Retrying, format!("{failing} of {all} endpoints are failing")),
    }
}
