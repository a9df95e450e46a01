//! Starts a lane's requests, and settles each delivery by its outcome.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    BATCH, Done, Job, Lane, LaneConfig, Ready, WorkerContext,
    loader::LoadedEvent,
    send_policy::{Observation, Place, Sent},
};
use crate::{
    render::dialect::AttemptContext,
    runtime::clock::Now,
    share::Permit,
    sink::{Outcome, OutgoingEvent, SecondTry, SendRequest, blames_the_body},
    store::queue::Summary,
};

/// Sending pauses while this many results are not yet recorded. A crash would lose those results, and their deliveries
/// would be sent again, so this bounds the duplicates.
const MAX_UNRECORDED: usize = 2 * BATCH;

impl Lane {
    pub(super) fn send(
        &mut self,
        config: &Arc<LaneConfig>,
        slots: usize,
        mut awaited: Option<Permit>,
    ) -> Option<Instant> {
        while self.in_flight < slots && self.unrecorded < MAX_UNRECORDED && !self.loaded.is_empty() {
            let permit = awaited.take().or_else(|| self.try_request_permit())?;
            // Both clocks are read together, so that the recorded start time is the one that the rate limit counted.
            let now = Now::read();
            if let Err(next_slot) = self.policy.take_slot(config, now, jitter()) {
                return Some(next_slot);
            }
            self.start_request(config, now, permit);
        }
        None
    }

    /// A lane with an open request tries again when that one ends. Any other has to wait in line.
    fn try_request_permit(&mut self) -> Option<Permit> {
        let WorkerContext { dispatcher, tenant, .. } = &*self.context;
        let pool = dispatcher.requests.pool(self.in_flight, self.policy.is_timing_out());
        let permit = pool.try_take(tenant, 1);
        if permit.is_none() && self.in_flight == 0 && !std::mem::replace(&mut self.is_awaiting_request, true) {
            let (pool, tenant) = (pool.clone(), tenant.clone());
            self.work.push(Box::pin(async move { Done::MayRequest(pool.take(&tenant, 1).await) }));
        }
        permit
    }

    /// Hands the sink the loaded events of the next request. There must be at least one.
    fn start_request(&mut self, config: &Arc<LaneConfig>, now: Now, request_permit: Permit) {
        let Now { instant: started, time: started_at } = now;
        let WorkerContext { dispatcher, leased, .. } = &*self.context;
        let count = self.loaded.iter().position(|ready| ready.ends_request).map_or(self.loaded.len(), |last| last + 1);
        // Each delivery is a span in its own event's trace. The request can pass on only one trace, which is the first.
        let mut spans = self.loaded.range(..count).map(|Ready { job, event, .. }| {
            dispatcher.config.traces.attempt(&leased.lease.identity, &event.event, job.pending.attempts + 1)
        });
        let (span, trace) = spans.next().expect("there is an event");
        let other_spans: Vec<_> = spans.map(|(span, _)| span).collect();
        let second_try = self.loaded[0].job.second_try;
        let mut request =
            SendRequest { lane: self.id.name.clone(), events: Vec::with_capacity(count), trace, second_try };
        let mut deliveries = Vec::with_capacity(count);
        for Ready { job, event, permit, .. } in self.loaded.drain(..count) {
            let LoadedEvent { event, memo, last_error, type_label } = event;
            let (delivery, attempt) = (job.pending.id, job.pending.attempts + 1);
            leased.open_requests().insert(delivery, started);
            deliveries.push(Sent {
                job,
                config: config.clone(),
                memo_key: config.sink.memo_key(&event),
                type_label,
                summary: Summary::of(&event),
                place: match deliveries.len() {
                    0 if count == 1 => Place::Alone,
                    0 => Place::FirstOfBatch,
                    _ => Place::LaterInBatch,
                },
                started_at,
                took: Duration::ZERO,
            });
            request.events.push(OutgoingEvent {
                event,
                attempt_context: AttemptContext {
                    delivery,
                    attempt,
                    last_error,
                    redelivery_salt: job.pending.redelivery_salt,
                    // A customer is not told the names of pods.
                    dispatcher: leased.portal().map_or_else(|| dispatcher.config.name.clone(), |_| "sender".into()),
                },
                memo,
                permit_bytes: permit.bytes,
                permit: Box::new(permit),
            });
        }
        let sending = config.sink.clone().send(request);
        self.in_flight += 1;
        self.work.push(Box::pin(async move {
            let outcome = sending.await;
            drop(request_permit);
            let took = started.elapsed();
            deliveries.iter_mut().for_each(|sent| sent.took = took);
            if let Outcome::Attempted(attempt) = &outcome {
                [span].into_iter().chain(other_spans).for_each(|span| span.end(attempt.status, &attempt.error));
            }
            Done::Sent(deliveries, outcome)
        }));
    }

    pub(super) fn end_request(&mut self, deliveries: Vec<Sent>, outcome: Outcome) {
        self.in_flight -= 1;
        deliveries.iter().for_each(|sent| _ = self.context.leased.open_requests().remove(&sent.job.pending.id));
        let (count, second_try) = match outcome {
            Outcome::Again(second_try) => (deliveries.len(), second_try),
            Outcome::Split(count) => (count, SecondTry::default()),
            outcome => {
                // The deliveries of a batch share their jitter, so that they come due together.
                let (outcomes, jitter) = (std::iter::repeat_n(outcome, deliveries.len()), jitter());
                return outcomes.zip(deliveries).for_each(|(outcome, sent)| self.settle(sent, outcome, jitter));
            }
        };
        let is_current = self.config.as_ref().is_some_and(|config| Arc::ptr_eq(config, &deliveries[0].config));
        let jobs: Vec<Job> = deliveries.iter().map(|sent| Job { second_try, ..sent.job }).collect();
        if !is_current || (jobs.len() > 1 && self.policy.is_probing()) {
            // These deliveries may no longer be the right ones to send next, or not together.
            jobs.iter().for_each(|job| self.release(job));
            self.start_over();
        } else if deliveries[0].config.sink.limits().batch.is_some() {
            self.batcher.give_back(jobs, count);
        } else {
            self.listed.push_front(jobs[0]);
        }
    }

    /// `outcome` must be an attempt or a refusal.
    pub(super) fn settle(&mut self, mut sent: Sent, outcome: Outcome, jitter: f64) {
        let (job, before) = (sent.job, self.policy.mode());
        match outcome {
            Outcome::Attempted(attempt) => {
                self.unrecorded += 1;
                if attempt.status.is_some_and(blames_the_body) && sent.config.sink.limits().batch.is_some() {
                    self.batcher.note_refused(job.pending.id);
                }
                let (took, type_label) = (sent.took, sent.type_label.take());
                let seen = self.policy.settle(sent, attempt, &self.context.failed_in_a_row, Now::read(), jitter);
                self.context.leased.counters.count_attempt(type_label, seen.next, took, seen.lag);
                self.log(job.pending.id, seen);
            }
            Outcome::Refused(refusal) => {
                self.release(&job);
                self.policy.refused(&sent, refusal, Instant::now());
                self.start_over();
            }
            Outcome::Again(_) | Outcome::Split(_) => unreachable!("`end_request` has dealt with these"),
        }
        if self.policy.mode() != before {
            self.start_over();
        }
    }

    fn log(&self, delivery: i64, Observation { error, is_new_error, .. }: Observation) {
        let subscription = &self.context.leased.lease.identity;
        match error {
            Some(error) if is_new_error => tracing::warn!(%subscription, delivery, error, "an attempt failed"),
            Some(error) => tracing::debug!(%subscription, delivery, error, "an attempt failed"),
            None => {}
        }
    }
}

pub(super) fn jitter() -> f64 {
    rand::random_range(-1.0..=1.0)
}
