//! Shares the runtime's threads between tenants' tasks.
//!
//! Tokio runs the tasks that are ready in their order of arrival, and looks for new input only now and then while any are.
//! Behind a hundred busy lanes, every step of a quiet lane or of the router would wait for all of them. So such tasks wait
//! here instead, where whoever has used the least goes first, and Tokio's own queue stays short.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex},
    task::Poll,
    time::{Duration, Instant},
};

use super::{FairPool, LastNamespace, Portion, Tenant};
use crate::runtime::lock;

/// While no task waits for a turn, tasks yield only this often. A yield costs a system call, which is much for a short poll.
const YIELD_INTERVAL: Duration = Duration::from_micros(500);

struct YieldTimer {
    due_at: Instant,
}

impl YieldTimer {
    /// Returns whether a yield is due, and if so starts the next interval.
    fn take_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.due_at;
        if is_due {
            self.due_at = now + YIELD_INTERVAL;
        }
        is_due
    }
}

#[derive(Clone)]
pub struct Threads {
    /// Beside others, a namespace's lanes never have every thread, so that one is free for the router and the next namespace.
    beside_others: FairPool,
    /// A namespace that is alone may have every thread.
    alone: FairPool,
    /// These share a lock only because every poll needs both.
    state: Arc<Mutex<(LastNamespace, YieldTimer)>>,
}

impl Threads {
    pub fn of_runtime() -> Self {
        let (count, now) = (tokio::runtime::Handle::current().metrics().num_workers(), Instant::now());
        Self {
            beside_others: FairPool::new(count, Portion::THREE_QUARTERS),
            alone: FairPool::new(count, Portion::ALL),
            state: Arc::new(Mutex::new((LastNamespace::new(now), YieldTimer { due_at: now }))),
        }
    }

    /// Runs `task`, and waits for the tenant's turn before each time that it is polled.
    pub async fn run<T>(self, tenant: Tenant, task: impl Future<Output = T>) -> T {
        let mut task = pin!(task);
        loop {
            let (is_alone, is_yield_due) = {
                let (last_namespace, yield_timer) = &mut *lock(&self.state);
                let now = Instant::now();
                (last_namespace.note_request(&tenant.namespace, now), yield_timer.take_due(now))
            };
            let turns = if is_alone { &self.alone } else { &self.beside_others };
            let (permit, must_yield) = match turns.try_take(&tenant, 1) {
                Some(permit) => (permit, is_yield_due),
                None => (turns.take(&tenant, 1).await, true),
            };
            // This lets the runtime read its sockets and run the tasks that take no turns. The other ready tasks find the
            // turn taken meanwhile, and so move from Tokio's queue to ours.
            if must_yield {
                tokio::task::yield_now().await;
            }
            if let Poll::Ready(output) = poll_fn(|context| Poll::Ready(task.as_mut().poll(context))).await {
                return output;
            }
            drop(permit);
            next_wakeup().await;
        }
    }
}

/// Returns when anything next wakes the current task.
async fn next_wakeup() {
    let mut is_woken = false;
    poll_fn(|_| if std::mem::replace(&mut is_woken, true) { Poll::Ready(()) } else { Poll::Pending }).await;
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// Keeps its thread busy at every poll, counts the polls, and is always ready for another.
    async fn busy(polls: Arc<AtomicUsize>) {
        let poll = |context: &mut std::task::Context| {
            let started = Instant::now();
            while started.elapsed() < Duration::from_millis(1) {}
            polls.fetch_add(1, Ordering::Relaxed);
            context.waker().wake_by_ref();
            Poll::Pending
        };
        poll_fn(poll).await
    }

    #[tokio::test]
    async fn a_quiet_task_does_not_wait_for_every_busy_one() {
        let (threads, polls) = (Threads::of_runtime(), Arc::new(AtomicUsize::new(0)));
        for lane in 0..100 {
            tokio::spawn(threads.clone().run(Tenant::new("crowd", lane), busy(polls.clone())));
        }
        let quiet = threads.run(Tenant::new("shop", 0), async move { polls.load(Ordering::Relaxed) });
        assert!(tokio::spawn(quiet).await.unwrap() <= 2);
    }
}
