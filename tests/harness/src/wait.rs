//! Waiting for a condition.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

/// Long, since it only matters when a test fails or the machine is very busy.
const TIMEOUT: Duration = Duration::from_secs(80);
const POLL: Duration = Duration::from_millis(50);

/// Tries until `probe` succeeds. The last error is the panic's message, so it should say what was seen instead.
pub async fn eventually<T, E: Display>(probe: impl AsyncFnMut() -> Result<T, E>) -> T {
    eventually_within(TIMEOUT, probe).await
}

pub async fn eventually_within<T, E: Display>(timeout: Duration, mut probe: impl AsyncFnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < timeout, "gave up waiting: {error}"),
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Runs `check`, which panics on what must not happen, again and again for the whole of `span`. That nothing happens can
/// only be seen by watching for a while.
pub async fn throughout(span: Duration, mut check: impl AsyncFnMut()) {
    let started = Instant::now();
    while started.elapsed() < span {
        check().await;
        tokio::time::sleep(POLL).await;
    }
    check().await;
}

pub(crate) fn blocking<T, E: Display>(mut probe: impl FnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < TIMEOUT, "gave up waiting: {error}"),
        }
        std::thread::sleep(4 * POLL);
    }
}
