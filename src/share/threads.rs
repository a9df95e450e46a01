//! Shares the runtime's threads between tenants' tasks.
//!
//! Tokio runs the tasks that are ready in their order of arrival, and looks for new input only now and then while any are.
//! Behind a hundred busy lanes, every step of a quiet lane or of the router would wait for all of them. So such tasks wait
//! here instead, where whoever has used the least goes first, and Tokio's own queue stays short.

use std::{future::poll_fn, pin::pin, task::Poll};

use super::{FairPool, Portion, Tenant};

#[derive(Clone)]
pub struct Threads(FairPool);

impl Threads {
    /// One namespace's lanes never have every thread, so that one is free for the router and for the next namespace.
    pub fn of_runtime() -> Self {
        let count = tokio::runtime::Handle::current().metrics().num_workers();
        Self(FairPool::new(count, Portion::THREE_QUARTERS))
    }

    /// Runs `task`, and waits for the tenant's turn before each time that it is polled.
    pub async fn run<T>(self, tenant: Tenant, task: impl Future<Output = T>) -> T {
        let mut task = pin!(task);
        loop {
            let permit = self.0.take(&tenant, 1).await;
            // This lets the runtime read its sockets, and run the tasks that take no turns.
            tokio::task::yield_now().await;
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
    use std::{
        sync::{
            Arc,
            atomic::{AtomicUsize, Ordering},
        },
        time::{Duration, Instant},
    };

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
