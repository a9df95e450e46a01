//! A lane's decisions, at times that each test chooses.

use serde_json::Value;

use super::*;
use crate::{
    policy::retry::Verdict,
    resources::{Identity, Kind},
    seal::{Settings, SigningSecrets},
    sink::{self, SecondTry},
    store::queue::PendingDelivery,
};

const UNHEALTHY: Verdict = Verdict::Retry { unhealthy: true, after: None };
const REJECTED: Verdict = Verdict::Rejected { unhealthy: false };

fn config(revision: i64, mut spec: Value) -> Arc<LaneConfig> {
    (spec["url"], spec["signing"]) = ("http://example.com".into(), json!({"scheme": "None"}));
    let identity = Identity { kind: Kind::WebhookSubscription, namespace: "shop".into(), name: "hook".into() };
    let spec = identity.kind.decode(&spec).unwrap();
    let settings =
        Settings { spec: spec.clone(), secrets: Vec::new(), signing: SigningSecrets::default(), services: Vec::new() };
    let sink = sink::build(&identity, &settings, &Arc::default()).unwrap();
    Arc::new(LaneConfig {
        spec: Arc::new(spec),
        sink,
        revision,
        order_changes: 0,
        is_suspended: false,
        has_test: false,
    })
}

struct Lane {
    policy: SendPolicy,
    config: Arc<LaneConfig>,
    failed_in_a_row: AtomicI32,
    now: Now,
}

impl Lane {
    fn new(spec: Value) -> Self {
        Self::taking_over(spec, LaneHealth::default(), true, Now::read())
    }

    fn taking_over(spec: Value, health: LaneHealth, was_handed_over: bool, now: Now) -> Self {
        let (mut policy, config) = (SendPolicy::new("", health, was_handed_over, now), config(0, spec));
        policy.adopt(&config, now.instant);
        Self { policy, config, failed_in_a_row: AtomicI32::new(0), now }
    }

    fn pass(&mut self, seconds: u64) {
        let span = Duration::from_secs(seconds);
        self.now = Now { instant: self.now.instant + span, time: self.now.time + span };
    }

    fn edit(&mut self, spec: Value) {
        self.config = config(self.config.revision + 1, spec);
        self.policy.adopt(&self.config, self.now.instant);
    }

    fn sent(&self, id: i64) -> Sent {
        let pending = PendingDelivery {
            id,
            event: id,
            size: 0,
            attempts: 0,
            forgiven: 0,
            age_ms: 0,
            order_key: None,
            redelivery_salt: None,
        };
        let job = Job { pending, listed_at: self.now.instant, second_try: SecondTry::default() };
        Sent {
            job,
            config: self.config.clone(),
            memo_key: None,
            type_label: None,
            summary: None,
            place: Place::Alone,
            started_at: self.now.time,
            took: Duration::ZERO,
        }
    }

    fn settle(&mut self, sent: Sent, verdict: Verdict, jitter: f64) -> Observation {
        let attempt = Attempt { status: Some(500), ..Attempt::without_reply(verdict, "no".to_owned()) };
        self.policy.settle(sent, attempt, &self.failed_in_a_row, self.now, jitter)
    }

    fn answer(&mut self, id: i64, verdict: Verdict) -> Next {
        self.settle(self.sent(id), verdict, 0.0).next
    }

    /// How many requests may be open, or else for how many seconds none may start.
    fn gate(&self) -> Result<usize, Option<u64>> {
        match self.policy.gate(&self.config, self.now.instant) {
            Gate::Open { slots } => Ok(slots),
            Gate::Closed { until } => Err(until.map(|until| (until - self.now.instant).as_secs())),
        }
    }

    /// Takes a slot, or says in how many milliseconds there is one.
    fn take_slot(&mut self, jitter: f64) -> Result<(), u128> {
        self.policy.take_slot(&self.config, self.now, jitter).map_err(|at| (at - self.now.instant).as_millis())
    }

    fn report(&mut self) -> Report {
        self.policy.take_report(&self.failed_in_a_row).0
    }
}

#[test]
fn an_open_breaker_lets_one_probe_through_and_a_success_makes_the_retries_due() {
    let mut lane = Lane::new(json!({"maxInFlight": 5, "circuitBreaker": {"failures": 2}}));
    lane.answer(1, UNHEALTHY);
    assert_eq!(lane.gate(), Ok(5));
    lane.answer(2, UNHEALTHY);
    assert_eq!(lane.gate(), Err(Some(1)));
    lane.pass(1);
    assert_eq!(lane.gate(), Ok(1));
    lane.answer(1, Verdict::Delivered);
    assert_eq!((lane.gate(), lane.policy.updates(&lane.config).retry_now), (Ok(5), Some(0)));
    let announced: Vec<_> = lane.report().own_events.iter().map(|event| event.type_).collect();
    assert_eq!(announced, ["outboxd.circuit.opened", "outboxd.circuit.closed"]);
}

#[test]
fn a_request_with_several_deliveries_is_one_failure_to_the_breaker() {
    let mut lane = Lane::new(json!({"maxInFlight": 5, "circuitBreaker": {"failures": 2}}));
    for id in 1..=3 {
        lane.settle(
            Sent { place: if id == 1 { Place::FirstOfBatch } else { Place::LaterInBatch }, ..lane.sent(id) },
            UNHEALTHY,
            0.0,
        );
    }
    assert_eq!((lane.gate(), lane.report().failed_attempts.len()), (Ok(5), 3));
}

#[test]
fn no_event_is_loaded_long_before_the_rate_limit_lets_it_go() {
    let mut lane = Lane::new(json!({"rateLimit": {"requests": 1, "per": "1h"}}));
    let soon = |lane: &Lane| {
        let now = lane.now.instant;
        lane.policy.requests_soon(&lane.config, now).map_err(|at| (at - now).as_secs())
    };
    assert_eq!(soon(&lane), Ok(1));
    lane.take_slot(0.0).unwrap();
    assert_eq!(soon(&lane), Err(3599));
    assert_eq!(soon(&Lane::new(json!({"rateLimit": {"requests": 100, "per": "1s"}}))), Ok(10));
}

#[test]
fn a_pause_costs_no_attempt_and_binds_the_next_owner() {
    let mut lane = Lane::new(json!({}));
    lane.answer(1, Verdict::Throttled(Duration::from_secs(30)));
    let report = lane.report();
    assert!(!report.failed_attempts[0].counted);
    lane.pass(10);
    assert_eq!(Lane::taking_over(json!({}), report.lane, true, lane.now).gate(), Err(Some(20)));
}

#[test]
fn after_an_owner_died_the_first_request_waits_for_one_interval() {
    let spec = json!({"rateLimit": {"requests": 1, "per": "1s"}});
    let first = |was_handed_over| {
        Lane::taking_over(spec.clone(), LaneHealth::default(), was_handed_over, Now::read()).take_slot(0.0)
    };
    assert_eq!((first(true), first(false)), (Ok(()), Err(1004)));
}

#[test]
fn requests_to_an_endpoint_that_times_out_are_spread_by_the_jitter() {
    for (jitter, wait) in [(-1.0, 250), (1.0, 500)] {
        let mut lane = Lane::new(json!({"maxInFlight": 2, "timeout": "10s"}));
        let sent = Sent { took: Duration::from_secs(10), ..lane.sent(1) };
        let attempt = Attempt::without_reply(UNHEALTHY, "timed out".to_owned());
        lane.policy.settle(sent, attempt, &lane.failed_in_a_row, lane.now, 0.0);
        assert_eq!((lane.take_slot(jitter), lane.take_slot(jitter)), (Ok(()), Err(wait)));
    }
}

#[test]
fn a_failure_with_settings_that_were_since_edited_is_retried_at_once() {
    let mut lane = Lane::new(json!({}));
    let before_the_edit = lane.sent(1);
    lane.edit(json!({"maxInFlight": 3}));
    assert_eq!(lane.settle(before_the_edit, Verdict::Gone, 0.0).next, Next::RetryIn(Duration::ZERO));
    assert_eq!((lane.gate(), lane.report().suspension), (Ok(3), None));
}

#[test]
fn only_failures_in_a_row_suspend_and_an_edit_lifts_that() {
    let mut lane = Lane::new(json!({"maxInFlight": 3, "suspendAfterFailures": 2}));
    for (id, verdict) in (1..).zip([REJECTED, Verdict::Delivered, REJECTED]) {
        lane.answer(id, verdict);
    }
    assert_eq!(lane.gate(), Ok(3));
    assert_eq!((lane.answer(4, REJECTED), lane.gate()), (Next::GiveUp, Err(None)));
    lane.edit(json!({"maxInFlight": 3}));
    assert_eq!(lane.gate(), Ok(3));
}

#[test]
fn an_error_that_repeats_is_new_only_once() {
    let mut lane = Lane::new(json!({}));
    assert!(lane.settle(lane.sent(1), REJECTED, 0.0).is_new_error);
    lane.report();
    assert!(!lane.settle(lane.sent(2), REJECTED, 0.0).is_new_error);
}
