//! Tools for long-running tasks: retrying, batching, and running costly work off the async threads.

pub mod batch;
pub mod clock;
pub mod offload;
pub mod retrier;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex and ignores poisoning, because none of our mutexes guards data that a panic could leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
