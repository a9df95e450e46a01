//! What a run found.

use std::{fmt, time::Duration};

#[derive(Default)]
pub struct Report {
    pub(crate) title: String,
    pub(crate) published: i64,
    /// Committed events that the database lost, and how many of those it lost with a standby that was meant to lag.
    pub(crate) rolled_back: i64,
    pub(crate) rolled_back_by_lag: i64,
    pub(crate) deliveries: usize,
    pub(crate) lost: usize,
    /// Events that a customer got although they were for another.
    pub(crate) misdirected: usize,
    pub(crate) out_of_order: usize,
    pub(crate) duplicates: usize,
    /// Summed over the faults: the results not yet recorded, and the requests that may have been open.
    pub(crate) in_flight: usize,
    pub(crate) bad_signatures: usize,
    /// With the fault before its end.
    pub(crate) longest_gap: (Duration, String),
    pub(crate) wrong_statuses: usize,
    /// The most that the processes had while a table was locked, and how many they may have.
    pub(crate) connections: (i64, i64),
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.lost + self.misdirected + self.out_of_order + self.bad_signatures + self.wrong_statuses == 0
            && self.duplicates <= self.in_flight
            && self.rolled_back == self.rolled_back_by_lag
            && self.connections.0 <= self.connections.1
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { title, published, deliveries, duplicates, in_flight, longest_gap: (gap, fault), .. } = self;
        writeln!(f, "{title}, {published} events, {deliveries} deliveries")?;
        writeln!(
            f,
            "Events that the database lost  {}, with a lagging standby {}",
            self.rolled_back, self.rolled_back_by_lag
        )?;
        writeln!(f, "Lost of those that it holds    {}", self.lost)?;
        writeln!(f, "Sent to the wrong customer     {}", self.misdirected)?;
        writeln!(f, "First arrivals out of order    {}", self.out_of_order)?;
        writeln!(f, "Duplicates                     {duplicates}, of up to {in_flight} in flight")?;
        writeln!(f, "Bad signatures                 {}", self.bad_signatures)?;
        writeln!(f, "Longest gap in delivery        {gap:.1?}, after {fault}")?;
        if let (most, allowed @ 1..) = self.connections {
            writeln!(f, "Connections behind a lock      {most}, of up to {allowed}")?;
        }
        write!(f, "Status counts match            {}", if self.wrong_statuses == 0 { "yes" } else { "NO" })
    }
}
