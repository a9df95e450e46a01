//! What a run found.

use std::{fmt, time::Duration};

#[derive(Default)]
pub struct Report {
    pub(super) seed: u64,
    pub(super) faults: usize,
    pub(super) published: i64,
    pub(super) deliveries: usize,
    pub(super) lost: usize,
    pub(super) out_of_order: usize,
    pub(super) duplicates: usize,
    /// Summed over the faults: the results not yet recorded, and the requests that may have been open.
    pub(super) in_flight: usize,
    pub(super) bad_signatures: usize,
    /// With the fault before its end.
    pub(super) longest_gap: (Duration, String),
    pub(super) wrong_statuses: usize,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.lost + self.out_of_order + self.bad_signatures + self.wrong_statuses == 0
            && self.duplicates <= self.in_flight
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { seed, faults, published, deliveries, duplicates, in_flight, longest_gap: (gap, fault), .. } = self;
        writeln!(f, "Seed {seed}: {faults} faults, {published} events, {deliveries} deliveries")?;
        writeln!(f, "Lost                           {}", self.lost)?;
        writeln!(f, "First arrivals out of order    {}", self.out_of_order)?;
        writeln!(f, "Duplicates                     {duplicates}, of up to {in_flight} in flight")?;
        writeln!(f, "Bad signatures                 {}", self.bad_signatures)?;
        writeln!(f, "Longest gap in delivery        {gap:.1?}, after {fault}")?;
        write!(f, "Status counts match            {}", if self.wrong_statuses == 0 { "yes" } else { "NO" })
    }
}
