//! Builds the rows of routes, for unit tests.

use serde_json::{Value, json};

use crate::{
    filter::{
        selection::Selection,
        timeline::{Boundary, Period, Timeline},
    },
    resources::Kind,
    store::routing::RouteRow,
};

/// A period that takes the events of the namespace `source` that have numbers above `after` and pass `matches`.
pub fn period(source: &str, after: i64, matches: Value) -> Period {
    let spec = Kind::WebhookSubscription.decode(&json!({"matches": matches})).unwrap();
    Period {
        selection: Some(Selection::of(&spec, vec![source.to_owned()])),
        start: Boundary { last_event: after, ..Boundary::default() },
        start_seq: 0,
        since: None,
        routed_through: 0,
    }
}

/// The route of a subscription in the namespace `shop`.
pub fn row(id: i64, periods: Vec<Period>) -> RouteRow {
    RouteRow {
        id,
        namespace: "shop".to_owned(),
        timeline: Timeline(periods),
        order_by: None,
        behind: None,
        unreadable: None,
    }
}
