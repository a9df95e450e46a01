//! Running users' filters and templates where they cannot hold up anyone else.

use std::time::Duration;

use tokio::sync::{Mutex, Semaphore};

use crate::event::budget::Budget;

const CHEAP: Duration = Duration::from_millis(2);

/// All costly work in the process shares one thread, which bounds its memory and leaves the other cores alone.
static COSTLY: Semaphore = Semaphore::const_new(1);

/// Runs one subscription's jobs off the async threads, one at a time. A job is expected to cost what the last one did.
#[derive(Default)]
pub struct Offload {
    was_costly: Mutex<bool>,
}

impl Offload {
    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let mut was_costly = self.was_costly.lock().await;
        let _turn = if *was_costly { COSTLY.acquire().await.ok() } else { None };
        let (result, is_costly) = blocking(|| {
            let budget = Budget::start(CHEAP);
            (job(), budget.is_spent())
        })
        .await;
        *was_costly = is_costly;
        result
    }
}

pub async fn blocking<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(job).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_runtime_is_stopping)) => std::future::pending().await,
    }
}
