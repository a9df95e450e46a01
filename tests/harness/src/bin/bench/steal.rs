//! The time that a virtual machine's host gives to others, which makes figures unsteady.

/// A reading of the kernel's counters. Where there are none, nothing is ever stolen.
pub struct Steal {
    stolen: f64,
    total: f64,
}

impl Steal {
    pub fn read() -> Self {
        let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).filter_map(|count| count.parse().ok()).collect();
        Self { stolen: ticks.get(7).copied().unwrap_or_default(), total: ticks.iter().sum() }
    }

    pub fn percent_since(&self) -> f64 {
        let now = Self::read();
        100.0 * (now.stolen - self.stolen) / (now.total - self.total).max(1.0)
    }
}
