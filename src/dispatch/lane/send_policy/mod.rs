//! Decides, from a lane's results so far, when the lane may send and what it has to record.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI32, Ordering},
    },
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde_json::json;
use uuid::Uuid;

use super::{Job, LaneConfig, recorder::Refused};
use crate::{
    dispatch::counters::TypeLabel,
    policy::{
        breaker::Breaker,
        pace,
        retry::{Next, Verdict, next_step},
    },
    resources::{Failure, OrderBy, whole_seconds},
    runtime::clock::Now,
    sink::Attempt,
    store::queue::{Ending, FailedAttempt, LaneHealth, OwnEvent, Report, Success, Summary},
    text,
};

/// How long a lane waits after a send was refused. It does try again, because a host name that the egress guard refused
/// may later resolve to another address.
const RETRY_REFUSED: Duration = Duration::from_secs(2);
/// How long to wait before trying again to record results that the database has refused.
const RETRY_UNRECORDED: Duration = Duration::from_secs(5);
const LONGEST_SPREAD: Duration = Duration::from_millis(500);
/// An event is loaded at most this long before its request may start, so that waiting for a clock holds no memory.
const LOAD_LEAD: Duration = Duration::from_millis(100);
/// A shorter wait for a batch to fill is not worth recording, since it cannot make the subscription look stalled.
const LONG_FILLING: Duration = Duration::from_secs(10);

pub struct Sent {
    pub job: Job,
    pub config: Arc<LaneConfig>,
    pub memo_key: Option<Uuid>,
    pub type_label: TypeLabel,
    pub summary: Option<Summary>,
    pub place: Place,
    pub started_at: Timestamp,
    pub took: Duration,
}

/// A delivery's place in its request. The breaker counts a request only once.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Alone,
    FirstOfBatch,
    LaterInBatch,
}

pub struct Settled {
    pub id: i64,
    pub order_key: Option<i64>,
    /// None if the delivery has left the queue.
    pub retry_in: Option<Duration>,
}

/// What the metrics and the log are to say of an attempt.
pub struct Observation {
    pub next: Next,
    /// The time from when the delivery began to wait until the end of this attempt.
    pub lag: Duration,
    pub error: Option<String>,
    pub is_new_error: bool,
}

pub enum Gate {
    Open { slots: usize },
    Closed { until: Option<Instant> },
}

/// Updates to the lane's queue rows that must be made before the queue is read again.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct QueueUpdates {
    /// If set, all retries must be made due now. The value is the subscription's revision, noted once that is done.
    pub retry_now: Option<i64>,
    /// If set, the rows' order keys must be recomputed for this `orderBy`. The number is the subscription's
    /// `order_changes`, noted once that is done.
    pub rekey: Option<(Option<OrderBy>, i32)>,
}

impl QueueUpdates {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The state that determines what a lane may send. When it changes, the lane drops the deliveries that it has listed
/// and loaded, since they may no longer be the right ones to send next.
#[derive(PartialEq)]
pub struct Mode {
    is_probing: bool,
    held_until: Instant,
    halted_at: Option<i64>,
}

pub struct SendPolicy {
    channel: Option<String>,
    health: LaneHealth,
    breaker: Breaker,
    /// Whether the time of the next probe is stored with the lane's health, for a lane that is stopped between its probes.
    pub stores_probes: bool,
    /// No request starts before this time: the end of a pause that the endpoint asked for, or of the wait after a
    /// refusal.
    held_until: Instant,
    next_slot: Instant,
    /// The revision at which this lane suspended the subscription. The worker takes a moment to hear of the suspension,
    /// so the lane stops sending by itself.
    halted_at: Option<i64>,
    revision: Option<i64>,
    is_suspended: bool,
    needs_retry_now: bool,
    /// The earliest start of the next request, set only while the endpoint is timing out. Without this spacing, all of
    /// the lane's requests would time out and restart at the same instant, and the burst would slow every other
    /// subscription.
    next_after_timeout: Option<Instant>,
    /// Whether the lane must wait one rate-limit interval before its first request. That is so unless the lease was
    /// handed over, because a previous owner that died may have sent a request that it did not record.
    needs_interval: bool,
    report: Report,
    settled: Vec<Settled>,
    unreported_since: Option<Instant>,
    is_urgent: bool,
    /// Results that the database has refused, and when to retry recording them. Their deliveries are not sent again
    /// meanwhile.
    postponed: Option<(Report, Vec<Settled>, Instant)>,
}

/// The longest time between the requests of a lane whose endpoint is timing out.
fn spread(config: &LaneConfig) -> Duration {
    (config.spec.common().timeout.0 / config.sink.limits().max_in_flight as u32).min(LONGEST_SPREAD)
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

impl SendPolicy {
    pub fn new(lane: &str, health: LaneHealth, was_handed_over: bool, now: Now) -> Self {
        Self {
            channel: Some(lane.to_owned()).filter(|lane| !lane.is_empty()),
            breaker: match (health.circuit_open, health.next_probe) {
                (true, Some((at, interval))) => Breaker::Open { interval, probe_at: now.instant_of(Some(at)) },
                (true, None) => Breaker::probing(now.instant),
                (false, _) => Breaker::CLOSED,
            },
            stores_probes: false,
            held_until: now.instant_of(health.paused_until),
            next_slot: now.instant_of(health.next_slot),
            halted_at: None,
            revision: None,
            is_suspended: false,
            needs_retry_now: false,
            next_after_timeout: None,
            needs_interval: !was_handed_over,
            report: Report::default(),
            settled: Vec::new(),
            unreported_since: None,
            is_urgent: false,
            postponed: None,
            health,
        }
    }

    pub fn adopt(&mut self, config: &LaneConfig, now: Instant) {
        let limits = config.sink.limits();
        let interval = limits.rate.as_ref().map(pace::interval).unwrap_or_default();
        self.next_slot =
            if std::mem::take(&mut self.needs_interval) { now + interval } else { self.next_slot.min(now + interval) };
        (self.is_suspended, self.health.filling_until) = (config.is_suspended, None);
        // Whoever sends a test wants to know now whether the endpoint works, so it does not wait for the next probe.
        if config.has_test && self.breaker.is_open() {
            self.breaker = Breaker::probing(now);
        }
        // A new revision may have fixed the cause of earlier failures, so any pause or refusal is cleared and the
        // endpoint is tried again at once.
        if self.revision.replace(config.revision).unwrap_or(self.health.revision) != config.revision {
            let before = self.health.clone();
            self.next_after_timeout = None;
            (self.held_until, self.health.paused_until, self.health.refusal) = (now, None, None);
            self.health.next_probe = None;
            self.breaker = if self.breaker.is_open() && limits.breaker.failures > 0 {
                Breaker::probing(now)
            } else {
                Breaker::CLOSED
            };
            self.note_breaker(now);
            if self.health != before {
                self.mark_unreported(true, now);
            }
        }
    }

    pub fn mode(&self) -> Mode {
        Mode { is_probing: self.is_probing(), held_until: self.held_until, halted_at: self.halted_at }
    }

    /// Whether the lane sends one delivery at a time, to find out if the endpoint works again.
    pub fn is_probing(&self) -> bool {
        self.breaker.is_open() || self.health.refusal.is_some() || self.is_suspended
    }

    /// Whether the last request timed out.
    pub fn is_timing_out(&self) -> bool {
        self.next_after_timeout.is_some()
    }

    /// Whether the endpoint takes deliveries as fast as they come.
    pub fn is_flowing(&self, config: &LaneConfig) -> bool {
        let is_slowed = config.sink.limits().rate.is_some_and(|rate| pace::interval(&rate) > Duration::from_millis(10));
        self.health.last_ending.is_some() && self.health.error.is_none() && !self.is_probing() && !is_slowed
    }

    pub fn gate(&self, config: &LaneConfig, now: Instant) -> Gate {
        let opens_at = self.breaker.probe_at().map_or(self.held_until, |probe_at| probe_at.max(self.held_until));
        let opens_at = config.sink.rests_until(now).map_or(opens_at, |rested_at| rested_at.max(opens_at));
        if self.halted_at == Some(config.revision) && !config.is_suspended {
            Gate::Closed { until: None }
        } else if now < opens_at {
            Gate::Closed { until: Some(opens_at) }
        } else {
            Gate::Open { slots: if self.is_probing() { 1 } else { config.sink.limits().max_in_flight } }
        }
    }

    fn next_request_at(&self) -> Instant {
        self.next_after_timeout.map_or(self.next_slot, |next| next.max(self.next_slot))
    }

    /// How many requests may start soon enough for their events to be loaded. If none may, the error is the time at
    /// which to ask again.
    pub fn requests_soon(&self, config: &LaneConfig, now: Instant) -> Result<usize, Instant> {
        let next = self.next_request_at().max(now);
        let Some(left) = (now + LOAD_LEAD).checked_duration_since(next) else { return Err(next - LOAD_LEAD) };
        let by_rate = config.sink.limits().rate.as_ref().map(pace::interval);
        Ok(match by_rate.max(self.is_timing_out().then(|| spread(config))) {
            Some(interval) => 1 + (left.as_nanos() / interval.as_nanos().max(1)) as usize,
            None => usize::MAX,
        })
    }

    /// Counts a request against the rate limit. If no request may start yet, the error is the time at which one may.
    /// `jitter` lies in -1..=1.
    pub fn take_slot(&mut self, config: &LaneConfig, clocks: Now, jitter: f64) -> Result<(), Instant> {
        let now = clocks.instant;
        let (limits, allowed_at) = (config.sink.limits(), self.next_request_at());
        if now < allowed_at {
            return Err(allowed_at);
        }
        if let Some(next) = &mut self.next_after_timeout {
            *next = now + spread(config).mul_f64(0.75 + 0.25 * jitter);
        }
        let Some(rate) = limits.rate else { return Ok(()) };
        self.next_slot = pace::next_slot(&rate, self.next_slot, now);
        self.health.next_slot = clocks.time_in(self.next_slot.saturating_duration_since(now));
        Ok(())
    }

    pub fn updates(&self, config: &LaneConfig) -> QueueUpdates {
        QueueUpdates {
            retry_now: Some(config.revision)
                .filter(|revision| self.needs_retry_now || *revision != self.health.revision),
            rekey: Some((config.spec.order_by(), config.order_changes))
                .filter(|_| config.order_changes != self.health.order_changes),
        }
    }

    pub fn updates_done(&mut self, updates: QueueUpdates, now: Instant) {
        if let Some(revision) = updates.retry_now {
            (self.health.revision, self.needs_retry_now) = (revision, false);
        }
        if let Some((_, order_changes)) = updates.rekey {
            self.health.order_changes = order_changes;
            self.mark_unreported(true, now);
        }
    }

    /// Notes when the batch that is filling will be due, or with None that it has gone.
    pub fn note_filling(&mut self, due_at: Option<Instant>, now: Now) {
        let wait = due_at.map(|due_at| due_at.saturating_duration_since(now.instant));
        if wait.is_none() {
            self.health.filling_until = None;
        } else if wait > Some(LONG_FILLING) && self.health.filling_until.is_none_or(|until| until < now.time) {
            self.health.filling_until = wait.and_then(|wait| now.time_in(wait));
            self.mark_unreported(true, now.instant);
        }
    }

    pub fn refused(&mut self, sent: &Sent, refusal: String, now: Instant) {
        if Some(sent.config.revision) != self.revision {
            return;
        }
        self.held_until = now + RETRY_REFUSED;
        if self.health.refusal.replace(refusal) != self.health.refusal {
            self.mark_unreported(true, now);
        }
    }

    /// `failed_in_a_row` is shared by the subscription's lanes, and `jitter` lies in -1..=1.
    pub fn settle(
        &mut self,
        sent: Sent,
        attempt: Attempt,
        failed_in_a_row: &AtomicI32,
        clocks: Now,
        jitter: f64,
    ) -> Observation {
        let (now, pending, common) = (clocks.instant, sent.job.pending, sent.config.spec.common());
        let number = pending.attempts - pending.forgiven + 1;
        let is_current = Some(sent.config.revision) == self.revision;
        let next = match next_step(&attempt.verdict, number, &common.retry, jitter) {
            // The request used settings that have since been replaced, so its failure says nothing about the new ones.
            // The delivery is retried at once.
            Next::RetryIn(_) | Next::Pause(_) | Next::Suspend | Next::GiveUp if !is_current => {
                Next::RetryIn(Duration::ZERO)
            }
            next => next,
        };
        let lag = Duration::from_millis(pending.age_ms.max(0).unsigned_abs()) + (now - sent.job.listed_at);
        // An event that could not even be rendered says nothing about the endpoint.
        let has_reached_out = attempt.status.is_some() || attempt.verdict.is_unhealthy();
        if is_current && has_reached_out && sent.place != Place::LaterInBatch {
            self.observe_endpoint(&sent, &attempt, now);
        }
        let config = sent.config.clone();
        let mut observation = Observation { next, lag, error: None, is_new_error: false };
        if next == Next::Done {
            self.report_success(sent, attempt);
        } else {
            observation.is_new_error = self.report_failure(&sent, attempt, next, clocks);
            observation.error.clone_from(&self.health.error);
        }
        self.take_step(next, &config, failed_in_a_row, clocks);
        self.settled.push(Settled { id: pending.id, order_key: pending.order_key, retry_in: next.retry_in() });
        self.note_breaker(now);
        self.mark_unreported(pending.order_key.is_some(), now);
        self.health.next_probe = match self.breaker {
            Breaker::Open { interval, probe_at } if self.stores_probes => {
                clocks.time_in(probe_at.saturating_duration_since(now)).map(|at| (at, interval))
            }
            _ => None,
        };
        observation
    }

    fn observe_endpoint(&mut self, sent: &Sent, attempt: &Attempt, now: Instant) {
        let is_timing_out = attempt.status.is_none() && sent.took >= sent.config.spec.common().timeout.0;
        self.next_after_timeout = is_timing_out.then(|| self.next_after_timeout.unwrap_or(now));
        self.health.refusal = None;
        let sole_delivery = (sent.place == Place::Alone).then_some(sent.job.pending.id);
        self.breaker.observe(sole_delivery, attempt.verdict.is_unhealthy(), &sent.config.sink.limits().breaker, now);
    }

    fn report_success(&mut self, sent: Sent, attempt: Attempt) {
        (self.health.last_ending, self.health.error) = (Some(Ending::Delivered), None);
        self.report.memos.extend(sent.memo_key.zip(attempt.memo));
        self.report.successes.push(Success {
            delivery: sent.job.pending.id,
            started_at: sent.started_at,
            duration_ms: millis(sent.took) as i32,
            status_code: attempt.status.map(u16::cast_signed),
            reply: attempt.reply,
            batch_salt: attempt.batch_salt,
            id_prefix: attempt.id_prefix,
            summary: sent.summary,
        });
    }

    /// Returns what `note_error` does.
    fn report_failure(&mut self, sent: &Sent, attempt: Attempt, next: Next, clocks: Now) -> bool {
        let error = text::line(&attempt.error, 512);
        let is_new_error = self.note_error(attempt.status, &error, clocks.time);
        self.report.failed_attempts.push(FailedAttempt {
            delivery: sent.job.pending.id,
            started_at: sent.started_at,
            duration_ms: millis(sent.took) as i32,
            status_code: attempt.status.map(u16::cast_signed),
            error,
            reply: attempt.reply,
            batch_salt: attempt.batch_salt,
            counted: !matches!(next, Next::Pause(_)) && attempt.verdict != Verdict::Postponed,
            retry_in_ms: next.retry_in().map(millis),
        });
        is_new_error
    }

    /// Carries out what a delivery's next step means for the lane and its subscription.
    fn take_step(&mut self, next: Next, config: &LaneConfig, failed_in_a_row: &AtomicI32, clocks: Now) {
        let now = clocks.instant;
        match next {
            Next::Done => failed_in_a_row.store(0, Ordering::Relaxed),
            Next::Pause(pause) if now + pause > self.held_until => {
                (self.held_until, self.health.paused_until) = (now + pause, clocks.time_in(pause))
            }
            Next::Suspend => self.suspend(config, "the endpoint answered 410 Gone".to_owned(), now),
            Next::GiveUp => {
                self.health.last_ending = Some(Ending::Failed);
                let in_a_row = failed_in_a_row.fetch_add(1, Ordering::Relaxed).saturating_add(1);
                if config.spec.common().suspend_after_failures.is_some_and(|limit| in_a_row >= limit) {
                    failed_in_a_row.store(0, Ordering::Relaxed);
                    let why = format!("deliveries that failed in a row reached suspendAfterFailures ({in_a_row})");
                    self.suspend(config, why, now);
                }
            }
            Next::Pause(_) | Next::RetryIn(_) => {}
        }
    }

    /// Puts a failed attempt's error into the status. Returns whether it is worth a warning, which is true only of the
    /// first error in a report, and only if it differs from the one before.
    fn note_error(&mut self, status: Option<u16>, error: &str, time: Timestamp) -> bool {
        let message = self.channel.as_ref().map_or(error.to_owned(), |channel| format!("{channel}: {error}"));
        let is_new = self.report.last_failure.is_none() && self.health.error.as_ref() != Some(&message);
        self.health.error = Some(message.clone());
        self.report.last_failure =
            Some(Failure { time: whole_seconds(time), status_code: status.map(i32::from), message });
        is_new
    }

    fn suspend(&mut self, config: &LaneConfig, why: String, now: Instant) {
        if config.is_suspended {
            return;
        }
        self.halted_at = Some(config.revision);
        self.report.suspension = Some(why);
        self.mark_unreported(true, now);
    }

    fn note_breaker(&mut self, now: Instant) {
        let is_open = self.breaker.is_open();
        if std::mem::replace(&mut self.health.circuit_open, is_open) != is_open {
            self.needs_retry_now |= !is_open;
            self.report.own_events.push(OwnEvent {
                type_: if is_open { "outboxd.circuit.opened" } else { "outboxd.circuit.closed" },
                data: json!({"channel": self.channel, "error": self.health.error.as_ref().filter(|_| is_open)}),
            });
            self.mark_unreported(true, now);
        }
    }

    fn mark_unreported(&mut self, is_urgent: bool, now: Instant) {
        self.unreported_since.get_or_insert(now);
        self.is_urgent |= is_urgent;
    }

    /// Postpones the results that the database refused, for a later retry. Returns the deliveries whose results were
    /// recorded.
    pub fn recorded(&mut self, mut settled: Vec<Settled>, refused: Option<Refused>, now: Instant) -> Vec<Settled> {
        if let Some(Refused { mut results, why }) = refused {
            let (report, waiting, _) =
                self.postponed.get_or_insert_with(|| (Report::default(), Vec::new(), now + RETRY_UNRECORDED));
            let ids: Vec<i64> = results.deliveries().collect();
            waiting.extend(settled.extract_if(.., |settled| ids.contains(&settled.id)));
            report.add_results(&mut results);
            if self.health.unrecorded.is_none() {
                tracing::error!("{why}; trying again");
                self.health.unrecorded = Some(text::line(&why, 512));
                self.mark_unreported(true, now);
            }
        } else if self.postponed.is_none() && self.health.unrecorded.take().is_some() {
            self.mark_unreported(true, now);
        }
        settled
    }

    /// If the lane is probing, drops the postponed results and returns their deliveries, which may then be sent again.
    /// A probe starts only when the lane holds no other delivery, so keeping them would block it.
    pub fn drop_postponed_if_probing(&mut self) -> Vec<Settled> {
        let is_probing = self.is_probing();
        self.postponed.take_if(|_| is_probing).map(|(_, settled, _)| settled).unwrap_or_default()
    }

    /// Adds the postponed results to the next report once their time has come, and otherwise returns that time.
    pub fn retry_postponed(&mut self, now: Instant) -> Option<Instant> {
        if let Some((mut results, settled, _)) = self.postponed.take_if(|(.., retry_at)| *retry_at <= now) {
            self.report.add_results(&mut results);
            self.settled.extend(settled);
            self.mark_unreported(true, now);
        }
        self.postponed.as_ref().map(|(.., retry_at)| *retry_at)
    }

    pub fn unreported_since(&self) -> Option<Instant> {
        self.unreported_since
    }

    /// Whether the report must be recorded without delay, because it changes the lane's state or because the next
    /// delivery with the same order key waits for it.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    pub fn take_report(&mut self, failed_in_a_row: &AtomicI32) -> (Report, Vec<Settled>) {
        (self.unreported_since, self.is_urgent) = (None, false);
        let (lane, failed_in_a_row) = (self.health.clone(), failed_in_a_row.load(Ordering::Relaxed));
        (Report { lane, failed_in_a_row, ..std::mem::take(&mut self.report) }, std::mem::take(&mut self.settled))
    }
}

#[cfg(test)]
mod tests;
