//! Runs users' filters and templates off the async threads, so that a slow one cannot delay other subscriptions.

use std::time::Duration;

use tokio::sync::{Mutex, Semaphore};

use super::budget::Budget;

const CHEAP: Duration = Duration::from_millis(2);
const SLICE: Duration = Duration::from_millis(25);

/// Only one costly job runs at a time in the process, which bounds their memory use and leaves the other cores free.
static COSTLY: Semaphore = Semaphore::const_new(1);

/// Runs one subscription's jobs off the async threads, one at a time. A job is treated as costly if the previous one
/// used more than `CHEAP` of processor time.
#[derive(Default)]
pub struct Offload {
    was_costly: Mutex<bool>,
}

impl Offload {
    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let mut was_costly = self.was_costly.lock().await;
        let _permit = if *was_costly { COSTLY.acquire().await.ok() } else { None };
        let (result, is_costly) = blocking(|| {
            let budget = Budget::start(CHEAP);
            (job(), budget.is_spent())
        })
        .await;
        *was_costly = is_costly;
        result
    }

    /// Runs `job` on items until they run out or it has used `SLICE` of processor time, and returns the results. The
    /// rest stay in `items` for another call, so that other subscriptions' jobs can run in between.
    pub async fn slice<I: Send + 'static, T: Send + 'static>(
        &self,
        items: &mut std::vec::IntoIter<I>,
        mut job: impl FnMut(I) -> Option<T> + Send + 'static,
    ) -> Vec<T> {
        let (mut left, mut results) = (std::mem::take(items), Vec::new());
        let work = move || {
            let slice = Budget::start(SLICE);
            for item in left.by_ref() {
                results.extend(job(item));
                if slice.is_spent() {
                    break;
                }
            }
            (left, results)
        };
        let (left, results) = self.run(work).await;
        *items = left;
        results
    }
}

pub async fn blocking<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(job).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_runtime_is_stopping)) => std::future::pending().await,
    }
}
