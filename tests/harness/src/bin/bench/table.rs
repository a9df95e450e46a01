//! The results, printed as they come.

/// What a figure has to be.
#[derive(Clone, Copy)]
pub enum Goal {
    None,
    RatioAtLeast(f64),
    RatioAtMost(f64),
    AtLeast(f64),
    AtMost(f64),
    /// No further above or below the baseline than this part of it.
    Within(f64),
    /// Within a ratio of the baseline, or within a distance of it.
    Near {
        ratio: f64,
        distance: f64,
    },
}

pub struct Table {
    misses: usize,
}

fn line(cells: [&str; 5]) {
    println!(
        "{}",
        format!("{:<62} {:>11}  {:<40} {:>6}  {}", cells[0], cells[1], cells[2], cells[3], cells[4]).trim_end()
    );
}

fn figure(value: f64, unit: &str) -> String {
    format!("{value:.*}{unit}", usize::from(value < 100.0))
}

impl Table {
    pub fn start() -> Self {
        line(["", "outboxd", "baseline", "ratio", "goal"]);
        Self { misses: 0 }
    }

    pub fn row(&mut self, what: &str, value: f64, unit: &str, baseline: Option<(&str, f64)>, goal: Goal) {
        let base = baseline.map_or(f64::NAN, |(_, base)| base);
        let (text, is_met) = match goal {
            Goal::None => (String::new(), true),
            Goal::RatioAtLeast(floor) => (format!("at least {floor}×"), value / base >= floor),
            Goal::RatioAtMost(ceiling) => (format!("at most {ceiling}×"), value / base <= ceiling),
            Goal::AtLeast(floor) => (format!("at least {floor}{unit}"), value >= floor),
            Goal::AtMost(ceiling) => (format!("at most {ceiling}{unit}"), value <= ceiling),
            Goal::Within(part) => (format!("within {}%", 100.0 * part), (value / base - 1.0).abs() <= part),
            Goal::Near { ratio, distance } => {
                (format!("within {ratio}× or {distance}{unit}"), value <= (base * ratio).max(base + distance))
            }
        };
        self.misses += usize::from(!is_met);
        let (against, ratio) = baseline
            .map(|(name, base)| (format!("{} {name}", figure(base, unit)), format!("{:.2}", value / base)))
            .unwrap_or_default();
        line([what, &figure(value, unit), &against, &ratio, &(text + if is_met { "" } else { "  MISSED" })]);
    }

    pub fn is_all_met(&self) -> bool {
        self.misses == 0
    }
}
