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

/// Returns the cryptography provider that every TLS connection uses.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds quickly and links statically")]
pub fn crypto() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
