//! Bounds the open requests of all lanes together. Each takes a connection and some tens of kilobytes.
//!
//! A lane waits its turn for its first request, and gets more only while there is room. So many busy lanes cannot keep a
//! quiet one from sending. Lanes whose endpoints time out keep their requests for long, and have a pool of their own.

use crate::share::{FairPool, Portion};

pub struct Requests {
    first: FairPool,
    further: FairPool,
    timing_out: FairPool,
}

impl Requests {
    pub fn new() -> Self {
        Self {
            first: FairPool::new(2048, Portion::HALF),
            further: FairPool::new(4096, Portion::THREE_QUARTERS),
            timing_out: FairPool::new(1024, Portion::HALF),
        }
    }

    /// The pool for a lane's next request, given how many it has open.
    pub fn pool(&self, open: usize, is_timing_out: bool) -> &FairPool {
        match open {
            _ if is_timing_out => &self.timing_out,
            0 => &self.first,
            _ => &self.further,
        }
    }
}
