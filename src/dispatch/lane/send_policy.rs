//! What a lane makes of its results: when it may send, and what is to be recorded.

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

use super::{Crew, Job, Setup, recorder::Refused};
use crate::{
    policy::{
        breaker::Breaker,
        pace,
        retry::{Next, next_step},
    },
    resources::{Failure, OrderBy, whole_seconds},
    sink::Attempt,
    store::queue::{Announcement, Ending, LaneHealth, Report, Setback, Success},
    text,
};

/// A refused name may come to point elsewhere.
const RETRY_REFUSED: Duration = Duration::from_secs(2);
/// When results that the database has refused are offered to it again.
const RETRY_UNRECORDED: Duration = Duration::from_secs(5);
const LONGEST_SPREAD: Duration = Duration::from_millis(500);

pub struct Sent {
    pub job: Job,
    pub setup: Arc<Setup>,
    pub memo_key: Option<Uuid>,
    pub started_at: Timestamp,
    pub took: Duration,
}

pub struct Settled {
    pub id: i64,
    pub order_key: Option<i64>,
    /// None if the delivery has left the queue.
    pub retry_in: Option<Duration>,
}

pub enum Gate {
    Open { slots: usize },
    Closed { until: Option<Instant> },
}

/// Work on the queue that must be done before it is read.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Chores {
    /// Make the retries due, for this revision.
    pub hasten: Option<i64>,
    /// Give the rows the keys of this order, for this change of it.
    pub rekey: Option<(Option<OrderBy>, i32)>,
}

impl Chores {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// When this changes, what the lane had lined up is no longer what it should send.
#[derive(PartialEq)]
pub struct Mode {
    is_probing: bool,
    held_until: Instant,
    halted_at: Option<i64>,
}

pub struct Conduct {
    channel: Option<String>,
    health: LaneHealth,
    breaker: Breaker,
    /// The end of a pause, or of the wait after a refusal.
    held_until: Instant,
    next_slot: Instant,
    /// The revision at which it suspended the subscription. It takes a moment for the worker to hear of that.
    halted_at: Option<i64>,
    revision: Option<i64>,
    owes_hasten: bool,
    /// While the endpoint is timing out: when the next request may start. Otherwise all of its requests would end and
    /// start again in the same instant, and every other subscription would feel the burst.
    next_after_silence: Option<Instant>,
    /// The last owner died, and may have sent a request that it did not record.
    owes_interval: bool,
    report: Report,
    settled: Vec<Settled>,
    unreported_since: Option<Instant>,
    is_urgent: bool,
    /// Results that the database has refused, and when to try them again. Their deliveries are not sent again meanwhile.
    postponed: Option<(Report, Vec<Settled>, Instant)>,
}

fn instant_of(time: Option<Timestamp>, now: Instant) -> Instant {
    now + time.and_then(|time| time.duration_since(Timestamp::now()).try_into().ok()).unwrap_or(Duration::ZERO)
}

fn time_in(wait: Duration) -> Option<Timestamp> {
    Timestamp::now().checked_add(wait).ok()
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Conduct {
    pub fn new(lane: &str, health: LaneHealth, was_handed_over: bool) -> Self {
        let now = Instant::now();
        Self {
            channel: Some(lane.to_owned()).filter(|lane| !lane.is_empty()),
            breaker: if health.circuit_open { Breaker::probing(now) } else { Breaker::CLOSED },
            held_until: instant_of(health.paused_until, now),
            next_slot: instant_of(health.next_slot, now),
            halted_at: None,
            revision: None,
            owes_hasten: false,
            next_after_silence: None,
            owes_interval: !was_handed_over,
            report: Report::default(),
            settled: Vec::new(),
            unreported_since: None,
            is_urgent: false,
            postponed: None,
            health,
        }
    }

    pub fn adopt(&mut self, setup: &Setup, now: Instant) {
        let limits = setup.sink.limits();
        let interval = limits.rate.as_ref().map(pace::interval).unwrap_or_default();
        self.next_slot =
            if std::mem::take(&mut self.owes_interval) { now + interval } else { self.next_slot.min(now + interval) };
        // Someone has changed something, so what went wrong before deserves another try at once.
        if self.revision.replace(setup.revision).unwrap_or(self.health.revision) != setup.revision {
            let before = self.health.clone();
            self.next_after_silence = None;
            (self.held_until, self.health.paused_until, self.health.refusal) = (now, None, None);
            self.breaker = if self.breaker.is_open() && limits.breaker.failures > 0 {
                Breaker::probing(now)
            } else {
                Breaker::CLOSED
            };
            self.note_breaker();
            if self.health != before {
                self.note(true);
            }
        }
    }

    pub fn mode(&self) -> Mode {
        Mode { is_probing: self.is_probing(), held_until: self.held_until, halted_at: self.halted_at }
    }

    /// Whether it sends one delivery at a time, to find out if the endpoint is back.
    pub fn is_probing(&self) -> bool {
        self.breaker.is_open() || self.health.refusal.is_some()
    }

    /// Whether the last request timed out.
    pub fn is_silent(&self) -> bool {
        self.next_after_silence.is_some()
    }

    /// Whether the endpoint takes deliveries as fast as they come.
    pub fn is_flowing(&self, setup: &Setup) -> bool {
        let is_slowed = setup.sink.limits().rate.is_some_and(|rate| pace::interval(&rate) > Duration::from_millis(10));
        self.health.last_ending.is_some() && self.health.error.is_none() && !self.is_probing() && !is_slowed
    }

    pub fn gate(&self, setup: &Setup, now: Instant) -> Gate {
        let opens_at = self.breaker.probe_at().map_or(self.held_until, |probe_at| probe_at.max(self.held_until));
        if self.halted_at == Some(setup.revision) {
            Gate::Closed { until: None }
        } else if now < opens_at {
            Gate::Closed { until: Some(opens_at) }
        } else {
            Gate::Open { slots: if self.is_probing() { 1 } else { setup.sink.limits().max_in_flight } }
        }
    }

    /// Counts a request against the rate limit, or says when one may go.
    pub fn take_slot(&mut self, setup: &Setup, now: Instant) -> Result<(), Instant> {
        let (limits, allowed_at) =
            (setup.sink.limits(), self.next_after_silence.map_or(self.next_slot, |next| next.max(self.next_slot)));
        if now < allowed_at {
            return Err(allowed_at);
        }
        if let Some(next) = &mut self.next_after_silence {
            *next = now
                + (setup.spec.common().timeout.0 / limits.max_in_flight as u32)
                    .min(LONGEST_SPREAD)
                    .mul_f64(rand::random_range(0.5..1.0));
        }
        let Some(rate) = limits.rate else { return Ok(()) };
        self.next_slot = pace::next_slot(&rate, self.next_slot, now);
        self.health.next_slot = time_in(self.next_slot.saturating_duration_since(now));
        Ok(())
    }

    pub fn chores(&self, setup: &Setup) -> Chores {
        Chores {
            hasten: Some(setup.revision).filter(|revision| self.owes_hasten || *revision != self.health.revision),
            rekey: Some((setup.spec.order_by(), setup.order_changes))
                .filter(|_| setup.order_changes != self.health.order_changes),
        }
    }

    pub fn chores_done(&mut self, chores: Chores) {
        if let Some(revision) = chores.hasten {
            (self.health.revision, self.owes_hasten) = (revision, false);
        }
        if let Some((_, order_changes)) = chores.rekey {
            self.health.order_changes = order_changes;
            self.note(true);
        }
    }

    pub fn refused(&mut self, sent: &Sent, refusal: String) {
        if Some(sent.setup.revision) != self.revision {
            return;
        }
        self.held_until = Instant::now() + RETRY_REFUSED;
        if self.health.refusal.replace(refusal) != self.health.refusal {
            self.note(true);
        }
    }

    pub fn settle(&mut self, crew: &Crew, sent: Sent, attempt: Attempt) {
        let (now, ticket, common) = (Instant::now(), sent.job.ticket, sent.setup.spec.common());
        let number = ticket.attempts - ticket.forgiven + 1;
        let is_current = Some(sent.setup.revision) == self.revision;
        let next = match next_step(&attempt.verdict, number, &common.retry, rand::random_range(-1.0..=1.0)) {
            // It was sent with settings that have since been corrected, so it says nothing about the new ones.
            Next::RetryIn(_) | Next::Pause(_) | Next::Suspend | Next::GiveUp if !is_current => {
                Next::RetryIn(Duration::ZERO)
            }
            next => next,
        };
        let lag = Duration::from_millis(ticket.age_ms.max(0).unsigned_abs()) + (now - sent.job.listed_at);
        crew.member.meters.count_attempt(next, sent.took, lag);
        // An event that could not even be rendered says nothing about the endpoint.
        if is_current && (attempt.status.is_some() || attempt.verdict.is_unhealthy()) {
            let is_silent = attempt.status.is_none() && sent.took >= common.timeout.0;
            self.next_after_silence = is_silent.then(|| self.next_after_silence.unwrap_or(now));
            self.health.refusal = None;
            self.breaker.observe(ticket.id, attempt.verdict.is_unhealthy(), &sent.setup.sink.limits().breaker, now);
        }

        let (duration_ms, status_code) = (millis(sent.took) as i32, attempt.status.map(|status| status as i16));
        let (delivery, started_at, reply) = (ticket.id, sent.started_at, attempt.reply);
        let retry_in = match next {
            Next::Done | Next::GiveUp => None,
            Next::RetryIn(wait) | Next::Pause(wait) => Some(wait),
            Next::Suspend => Some(Duration::ZERO),
        };
        if next == Next::Done {
            (self.health.last_ending, self.health.error) = (Some(Ending::Delivered), None);
            crew.failed_in_a_row.store(0, Ordering::Relaxed);
            self.report.memos.extend(sent.memo_key.zip(attempt.memo));
            self.report.successes.push(Success { delivery, started_at, duration_ms, status_code, reply });
        } else {
            let error = text::line(&attempt.error, 512);
            self.note_error(crew, delivery, attempt.status, &error);
            let (counted, retry_in_ms) = (!matches!(next, Next::Pause(_)), retry_in.map(millis));
            self.report.setbacks.push(Setback {
                delivery,
                started_at,
                duration_ms,
                status_code,
                error,
                reply,
                counted,
                retry_in_ms,
            });
        }
        match next {
            Next::Pause(pause) if now + pause > self.held_until => {
                (self.held_until, self.health.paused_until) = (now + pause, time_in(pause))
            }
            Next::Suspend => self.suspend(&sent.setup, "the endpoint answered 410 Gone".to_owned()),
            Next::GiveUp => {
                self.health.last_ending = Some(Ending::Failed);
                let in_a_row = crew.failed_in_a_row.fetch_add(1, Ordering::Relaxed).saturating_add(1);
                if common.suspend_after_failures.is_some_and(|limit| in_a_row >= limit) {
                    crew.failed_in_a_row.store(0, Ordering::Relaxed);
                    self.suspend(
                        &sent.setup,
                        format!("deliveries that failed in a row reached suspendAfterFailures ({in_a_row})"),
                    );
                }
            }
            _ => {}
        }
        self.settled.push(Settled { id: delivery, order_key: ticket.order_key, retry_in });
        self.note_breaker();
        self.note(ticket.order_key.is_some());
    }

    fn note_error(&mut self, crew: &Crew, delivery: i64, status: Option<u16>, error: &str) {
        let message = self.channel.as_ref().map_or(error.to_owned(), |channel| format!("{channel}: {error}"));
        let subscription = &crew.member.lease.identity;
        if self.report.last_failure.is_none() && self.health.error.as_ref() != Some(&message) {
            tracing::warn!(%subscription, delivery, error = message, "an attempt failed");
        } else {
            tracing::debug!(%subscription, delivery, error = message, "an attempt failed");
        }
        self.health.error = Some(message.clone());
        self.report.last_failure =
            Some(Failure { time: whole_seconds(Timestamp::now()), status_code: status.map(i32::from), message });
    }

    fn suspend(&mut self, setup: &Setup, why: String) {
        self.halted_at = Some(setup.revision);
        self.report.suspension = Some(why);
        self.note(true);
    }

    fn note_breaker(&mut self) {
        let is_open = self.breaker.is_open();
        if std::mem::replace(&mut self.health.circuit_open, is_open) != is_open {
            self.owes_hasten |= !is_open;
            self.report.announcements.push(Announcement {
                type_: if is_open { "outboxd.circuit.opened" } else { "outboxd.circuit.closed" },
                data: json!({"channel": self.channel, "error": self.health.error.as_ref().filter(|_| is_open)}),
            });
            self.note(true);
        }
    }

    fn note(&mut self, is_urgent: bool) {
        self.unreported_since.get_or_insert_with(Instant::now);
        self.is_urgent |= is_urgent;
    }

    /// Takes back what could not be recorded of a report, and returns the deliveries whose results were.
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
                self.note(true);
            }
        } else if self.postponed.is_none() && self.health.unrecorded.take().is_some() {
            self.note(true);
        }
        settled
    }

    /// While probing, forgets the postponed results and returns their deliveries. A probe waits until no other is held.
    pub fn drop_postponed_if_probing(&mut self) -> Vec<Settled> {
        let is_probing = self.is_probing();
        self.postponed.take_if(|_| is_probing).map(|(_, settled, _)| settled).unwrap_or_default()
    }

    /// Adds the postponed results to the next report once their time has come, and otherwise returns that time.
    pub fn retry_postponed(&mut self, now: Instant) -> Option<Instant> {
        if let Some((mut results, settled, _)) = self.postponed.take_if(|(.., retry_at)| *retry_at <= now) {
            self.report.add_results(&mut results);
            self.settled.extend(settled);
            self.note(true);
        }
        self.postponed.as_ref().map(|(.., retry_at)| *retry_at)
    }

    pub fn unreported_since(&self) -> Option<Instant> {
        self.unreported_since
    }

    /// Whether something waits for the report to be recorded.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    pub fn take_report(&mut self, failed_in_a_row: &AtomicI32) -> (Report, Vec<Settled>) {
        (self.unreported_since, self.is_urgent) = (None, false);
        let (lane, failed_in_a_row) = (self.health.clone(), failed_in_a_row.load(Ordering::Relaxed));
        (Report { lane, failed_in_a_row, ..std::mem::take(&mut self.report) }, std::mem::take(&mut self.settled))
    }
}
