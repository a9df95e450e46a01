//! Starts a lane's requests, and settles each delivery by its outcome.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    BATCH, Done, Job, Lane, LaneConfig, WorkerContext,
    loader::LoadedEvent,
    send_policy::{Observation, Sent},
};
use crate::{
    render::dialect::AttemptContext,
    runtime::clock::Now,
    share::Permit,
    sink::{Outcome, OutgoingEvent, SendRequest},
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

    /// Hands the sink as many of the loaded events as it takes in one request. There must be at least one.
    fn start_request(&mut self, config: &Arc<LaneConfig>, now: Now, request_permit: Permit) {
        let Now { instant: started, time: started_at } = now;
        let WorkerContext { dispatcher, leased, .. } = &*self.context;
        let (first, LoadedEvent { event, .. }, _) = &self.loaded[0];
        let (span, trace) = dispatcher.config.traces.attempt(&leased.lease.identity, event, first.pending.attempts + 1);
        let mut request =
            SendRequest { lane: self.id.name.clone(), events: Vec::new(), trace, second_try: first.second_try };
        let (count, mut deliveries) = (self.loaded.len().min(config.sink.limits().max_events), Vec::new());
        for (job, LoadedEvent { event, memo, last_error, type_label }, permit) in self.loaded.drain(..count) {
            let (delivery, attempt) = (job.pending.id, job.pending.attempts + 1);
            leased.open_requests().insert(delivery, started);
            deliveries.push(Sent {
                job,
                config: config.clone(),
                memo_key: config.sink.memo_key(&event),
                type_label,
                is_first_of_request: deliveries.is_empty(),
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
                    dispatcher: dispatcher.config.name.clone(),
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
                span.end(attempt.status, &attempt.error);
            }
            Done::Sent(deliveries, outcome)
        }));
    }

    pub(super) fn settle(&mut self, mut sent: Sent, outcome: Outcome) {
        let (job, before) = (sent.job, self.policy.mode());
        match outcome {
            Outcome::Attempted(attempt) => {
                self.unrecorded += 1;
                let (took, type_label) = (sent.took, sent.type_label.take());
                let seen = self.policy.settle(sent, attempt, &self.context.failed_in_a_row, Now::read(), jitter());
                self.context.leased.counters.count_attempt(type_label, seen.next, took, seen.lag);
                self.log(job.pending.id, seen);
            }
            Outcome::Again(second_try) => self.listed.push_front(Job { second_try, ..job }),
            Outcome::Refused(refusal) => {
                self.held.remove(&job.pending.id);
                self.policy.refused(&sent, refusal, Instant::now());
                self.start_over();
            }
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

fn jitter() -> f64 {
    rand::random_range(-1.0..=1.0)
}
