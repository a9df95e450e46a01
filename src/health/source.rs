//! Judges whether a WebhookSource gets its sender's events.

use jiff::{SignedDuration, Timestamp};

use crate::{
    resources::{Refusal, RefusalCause, SourceState},
    store::sources::SourceStats,
};

/// How long a refusal keeps a source in the state `Refusing`.
const REFUSAL_WINDOW: SignedDuration = SignedDuration::from_hours(1);

/// Returns the source's state, and why it is in that state.
pub fn diagnose_source(stats: &SourceStats, has_listener: bool, now: Timestamp) -> (SourceState, String) {
    let is_recent = |refusal: &&Refusal| now.duration_since(refusal.time.0) < REFUSAL_WINDOW;
    if let Some(problem) = &stats.problem {
        (SourceState::NotReady, problem.clone())
    } else if !has_listener {
        let why = "no live dispatcher has a public listener; set the chart's public.enabled, or give --public-listen";
        (SourceState::NoListener, why.to_owned())
    } else if stats.suspend {
        (SourceState::Suspended, "spec.suspend is true, so the sender gets 503".to_owned())
    } else if let Some(refusal) = stats.refusals.0.iter().filter(is_recent).find(|it| still_matters(it, stats)) {
        (SourceState::Refusing, format!("a request was refused with {}: {}", refusal.cause, refusal.message))
    } else if stats.accepted > 0 {
        (SourceState::Healthy, "requests are accepted".to_owned())
    } else {
        (SourceState::Idle, "no request has been accepted yet".to_owned())
    }
}

/// A refusal for what one request held means that an event is missing, whatever is accepted later. Any other cause has
/// passed once a request is accepted, or was a stranger's doing.
fn still_matters(refusal: &Refusal, stats: &SourceStats) -> bool {
    match serde_json::from_value(refusal.cause.as_str().into()) {
        Ok(RefusalCause::TooLarge | RefusalCause::InvalidBody | RefusalCause::IdConflict) => true,
        Ok(RefusalCause::Suspended) => false,
        _ => stats.last_accepted_at.is_none_or(|accepted_at| accepted_at < refusal.time.0),
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

    use super::*;
    use crate::{resources::SourceName, store::Lenient};

    #[test]
    fn an_accepted_request_ends_a_wrong_secret_but_does_not_hide_a_lost_event() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let state = |refusals: &[(&str, i64)], now| {
            let refusal = |(cause, second): &(&str, i64)| Refusal {
                time: Time(at(*second)),
                cause: (*cause).to_owned(),
                message: String::new(),
            };
            let stats = SourceStats {
                name: SourceName { namespace: "shop".into(), name: "in".into() },
                revision: Default::default(),
                is_in_force: true,
                provider: "GitHub".into(),
                suspend: false,
                problem: None,
                accepted: 1,
                refused: 1,
                last_accepted_at: Some(at(100)),
                refusals: Lenient(refusals.iter().map(refusal).collect()),
            };
            diagnose_source(&stats, true, at(now)).0
        };
        assert_eq!(state(&[("WrongSecret", 101)], 200), SourceState::Refusing);
        assert_eq!(state(&[("WrongSecret", 99), ("Suspended", 101)], 200), SourceState::Healthy);
        assert_eq!(state(&[("WrongSecret", 99), ("TooLarge", 50)], 3649), SourceState::Refusing);
        assert_eq!(state(&[("TooLarge", 50)], 3650), SourceState::Healthy);
    }
}
