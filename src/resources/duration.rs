//! Parses and prints durations in the form that manifests and flags use.

use std::{borrow::Cow, fmt, str::FromStr, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Each unit's suffix and its length in milliseconds, longest first.
const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1_000), ("ms", 1)];
/// The longest duration that is accepted. Ten years is more than anyone needs, and small enough that adding it to a
/// time cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(3650 * 86_400);

/// A duration such as `500ms`, `10s`, `1h30m` or `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(pub Duration);

impl Span {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SpanError {
    #[error("write a duration as whole numbers with units, such as 500ms, 10s, 1h30m or 7d")]
    Malformed,
    #[error("a duration can be at most 3650d")]
    TooLong,
}

impl FromStr for Span {
    type Err = SpanError;

    fn from_str(text: &str) -> Result<Self, SpanError> {
        let mut rest = text;
        let mut millis: u64 = 0;
        loop {
            let (count, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
            let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
            let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit).ok_or(SpanError::Malformed)?;
            if count.is_empty() {
                return Err(SpanError::Malformed);
            }
            millis = millis.saturating_add(count.parse().unwrap_or(u64::MAX).saturating_mul(*scale));
            rest = tail;
            if rest.is_empty() {
                break;
            }
        }
        Some(Duration::from_millis(millis)).filter(|total| *total <= MAX_DURATION).map(Self).ok_or(SpanError::TooLong)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut millis = u64::try_from(self.0.as_millis()).unwrap_or(u64::MAX);
        if millis == 0 {
            return f.write_str("0s");
        }
        for (unit, scale) in UNITS {
            if millis >= scale {
                write!(f, "{}{unit}", millis / scale)?;
                millis %= scale;
            }
        }
        Ok(())
    }
}

impl TryFrom<String> for Span {
    type Error = SpanError;

    fn try_from(text: String) -> Result<Self, SpanError> {
        text.parse()
    }
}

impl From<Span> for String {
    fn from(span: Span) -> Self {
        span.to_string()
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 32,
            "x-kubernetes-validations": [
                {"rule": "self.matches('^([0-9]+(ms|s|m|h|d))+$')", "message": SpanError::Malformed.to_string()},
            ],
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_every_unit() {
        for (text, millis) in [("500ms", 500), ("10s", 10_000), ("1h30m", 5_400_000), ("7d", 604_800_000), ("0s", 0)] {
            assert_eq!(text.parse(), Ok(Span(Duration::from_millis(millis))));
            assert_eq!(Span(Duration::from_millis(millis)).to_string(), text);
        }
    }

    #[test]
    fn refuses_malformed_and_overlong_durations() {
        for text in ["", "10", "s", "1.5s", "-1s", "10 s", "1S", "1s2", "١s"] {
            assert_eq!(text.parse::<Span>(), Err(SpanError::Malformed), "{text}");
        }
        assert_eq!("99999999999999999999999d".parse::<Span>(), Err(SpanError::TooLong));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn survives_being_written_and_read(millis in 0..MAX_DURATION.as_millis() as u64) {
            let span = Span(Duration::from_millis(millis));
            prop_assert_eq!(span.to_string().parse(), Ok(span));
        }
    }
}
