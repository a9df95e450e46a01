//! The rates as an SVG, for the manual.

pub struct Bar {
    pub label: &'static str,
    pub rate: f64,
    pub is_ours: bool,
}

const ROW: usize = 30;
const LABELS: f64 = 270.0;
const LONGEST: f64 = 380.0;

pub fn bars(bars: &[Bar]) -> String {
    let mut bars: Vec<&Bar> = bars.iter().collect();
    bars.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    let (most, height) = (bars.first().map_or(1.0, |bar| bar.rate), ROW * bars.len() + 52);
    let rows = bars.iter().enumerate().map(|(place, Bar { label, rate, is_ours })| {
        let (y, width, fill) = (42 + ROW * place, LONGEST * rate / most, if *is_ours { "#2f5fd0" } else { "#aab1bd" });
        let (middle, label_end, bar_end) = (y + 15, LABELS - 10.0, LABELS + width + 8.0);
        format!(
            r#"<text x="{label_end}" y="{middle}" text-anchor="end">{label}</text>
<rect x="{LABELS}" y="{y}" width="{width:.0}" height="20" rx="3" fill="{fill}"/>
<text x="{bar_end:.0}" y="{middle}">{rate:.0}</text>
"#
        )
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" rx="8" fill="#fff"/>
<text x="{LABELS}" y="26" font-weight="bold">Deliveries a second</text>
{}</svg>
"##,
        rows.collect::<String>()
    )
}
