//! One subscription's receiver, and what it has seen.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use serde_json::{Value, json};

use super::{
    Report,
    publisher::{CUSTOMERS, RARE, SUBJECTS},
};
use crate::Receiver;

const MAX_IN_FLIGHT: usize = 8;
const BATCH_EVENTS: usize = 5;

/// Every signing secret so far, the latest last.
pub type Secrets = Arc<Mutex<Vec<String>>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    None,
    BySubject,
    /// Of the rare events only, since one at a time is slow.
    Total,
}

/// The customer whose endpoint a destination is.
#[derive(Clone, Copy)]
pub struct Addressee {
    pub customer: i64,
    /// The last event that may have been committed before the endpoint was added.
    pub added_after: i64,
}

pub struct Destination {
    pub name: &'static str,
    pub addressee: Option<Addressee>,
    order: Order,
    is_batched: bool,
    receiver: Receiver,
    bad_signatures: Arc<Mutex<usize>>,
}

impl Destination {
    /// It takes up to 20 ms to answer, and turns the first try of every 47th event away.
    pub async fn start(name: &'static str, order: Order, is_batched: bool, secrets: Secrets) -> Self {
        let destination = Self {
            name,
            addressee: None,
            order,
            is_batched,
            receiver: Receiver::start().await,
            bad_signatures: Arc::default(),
        };
        let (bad_signatures, refused) = (destination.bad_signatures.clone(), Mutex::new(HashSet::new()));
        destination.receiver.answer(move |request| {
            let is_signed = secrets.lock().unwrap().iter().rev().any(|secret| request.is_signed_by(secret));
            *bad_signatures.lock().unwrap() += usize::from(!is_signed);
            let numbers = request.numbers();
            let refuses = numbers.iter().any(|number| number % 47 == 0 && refused.lock().unwrap().insert(*number));
            // A 500 makes outboxd retry a batch, and a 400 makes it halve the batch.
            let refusal = if numbers[0] % 2 == 0 { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::BAD_REQUEST };
            async move {
                tokio::time::sleep(Duration::from_millis(numbers[0].unsigned_abs() * 7 % 21)).await;
                if refuses { refusal } else { StatusCode::OK }
            }
        });
        destination
    }

    pub fn url(&self) -> String {
        self.receiver.url()
    }

    /// The fields that a subscription and a portal both have.
    pub fn spec(&self) -> Value {
        let mut spec = json!({
            "maxInFlight": MAX_IN_FLIGHT,
            "matches": [{"types": if self.order == Order::Total { json!(["rare"]) } else { json!(["rare", "usual"]) }}],
            "retry": {"initialDelay": "100ms", "maxDelay": "1s"},
        });
        match self.order {
            Order::None => {}
            Order::BySubject => spec["orderBy"] = "Subject".into(),
            Order::Total => spec["orderBy"] = "All".into(),
        }
        if self.is_batched {
            spec["batch"] = json!({"maxEvents": BATCH_EVENTS, "maxWait": "100ms"});
        }
        spec
    }

    /// The most deliveries that can be in open requests.
    pub fn most_in_flight(&self) -> usize {
        MAX_IN_FLIGHT * if self.is_batched { BATCH_EVENTS } else { 1 }
    }

    pub fn highest(&self) -> i64 {
        self.receiver.accepted().iter().rev().take(32).flat_map(|request| request.numbers()).max().unwrap_or_default()
    }

    /// How many of some events, which are sorted, it has accepted.
    pub fn accepted_of(&self, events: &[i64]) -> usize {
        let mut numbers = self.receiver.numbers();
        numbers.dedup();
        numbers.iter().filter(|number| events.binary_search(number).is_ok()).count()
    }

    pub fn has_seen(&self, secret: &str) -> bool {
        self.receiver.requests().last().is_some_and(|request| request.is_signed_by(secret))
    }

    pub fn add_to_report(&self, held: &[i64], disruptions: &[(Instant, String)], report: &mut Report) {
        let (accepted, mut seen, mut last_of_key) = (self.receiver.accepted(), HashSet::new(), HashMap::new());
        for number in accepted.iter().flat_map(|request| request.numbers()) {
            let key = if self.order == Order::BySubject { number % SUBJECTS } else { 0 };
            if !seen.insert(number) {
                report.duplicates += 1;
            } else if self.order != Order::None && last_of_key.insert(key, number) > Some(number) {
                report.out_of_order += 1;
            }
        }
        let expected = held.iter().copied().filter(|number| self.order != Order::Total || number % RARE == 0);
        let is_theirs = |number: &i64| self.addressee.is_none_or(|it| number % CUSTOMERS == it.customer);
        let expected =
            expected.filter(is_theirs).filter(|number| self.addressee.is_none_or(|it| *number > it.added_after));
        report.lost += expected.filter(|number| !seen.contains(number)).count();
        report.misdirected += seen.iter().filter(|number| !is_theirs(number)).count();
        report.deliveries += seen.len();
        report.bad_signatures += *self.bad_signatures.lock().unwrap();
        for pair in self.receiver.requests().windows(2) {
            let (gap, disruption) = (pair[1].at - pair[0].at, disruptions.iter().rfind(|(at, _)| *at < pair[1].at));
            if let Some((_, fault)) = disruption.filter(|_| gap > report.longest_gap.0) {
                report.longest_gap = (gap, fault.clone());
            }
        }
    }
}
