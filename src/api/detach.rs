//! Lets a request's work finish even if its client hangs up.

use super::problem::{Problem, Result};

/// Runs `work` in a task of its own. A handler is dropped when its client hangs up, which would leave work that commits
/// in several batches half done.
pub async fn run_detached<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(work).await.map_err(|_| Problem::unavailable("the request was not completed; try again"))?
}
