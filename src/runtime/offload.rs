//! Moves work that takes milliseconds to a blocking thread, because on an async thread it would delay other tasks.

/// Runs `job` on tokio's blocking pool, and propagates its panic. If the runtime shuts down before the job starts, the
/// future never completes.
pub async fn blocking<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(job).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_runtime_is_stopping)) => std::future::pending().await,
    }
}
