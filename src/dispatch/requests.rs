//! Bounds the number of open requests across all lanes, because each takes a connection and some tens of kilobytes.
//!
//! There are three pools. A lane's first open request comes from one pool and its further requests from another, so
//! that many busy lanes cannot keep a quiet one from sending. A lane waits its turn for the first request, and gets
//! further ones only while there is room. Lanes whose endpoints time out hold their requests for a long time, so they
//! use the third pool.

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
            further: FairPool::new(2048, Portion::THREE_QUARTERS),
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
