//! Finds what is wrong with a subscription that its state does not show. The state describes the latest attempts, so it can
//! be `Healthy` while earlier deliveries lie failed, or while events never become deliveries.

use jiff::{SignedDuration, Timestamp};

use crate::{
    resources::{DegradedReason, State},
    store::stats::SubscriptionStats,
};

const LONGEST_WAIT: SignedDuration = SignedDuration::from_mins(1);
const FILTER_ERRORS_COUNT_FOR: SignedDuration = SignedDuration::from_hours(1);

/// The texts hold no age, so that they do not change, and rewrite the status, while nothing else does.
pub struct Degradation {
    pub reason: DegradedReason,
    pub cause: String,
    pub next_step: &'static str,
}

pub fn degradations(stats: &SubscriptionStats, state: State, now: Timestamp) -> Vec<Degradation> {
    let is_long = |since: Option<Timestamp>| since.is_some_and(|since| now.duration_since(since) > LONGEST_WAIT);
    // A portal's `oldest` leaves out the endpoints that make it `Retrying`.
    let is_sending = matches!(state, State::Idle | State::Healthy | State::Failing)
        || (state == State::Retrying && stats.totals.0.is_some());
    let mut found = Vec::new();
    if stats.failed > 0 {
        found.push(Degradation {
            reason: DegradedReason::FailedDeliveries,
            cause: match stats.failed {
                1 => "1 delivery has failed".to_owned(),
                count => format!("{count} deliveries have failed"),
            },
            next_step: "see why with `outboxd deliveries --status failed`, then requeue or purge them",
        });
    }
    if let Some(stopped) = stats.totals.0.map(|totals| totals.stopped).filter(|stopped| *stopped > 0) {
        found.push(Degradation {
            reason: DegradedReason::StoppedEndpoints,
            cause: match stopped {
                1 => "1 endpoint is suspended or blocked".to_owned(),
                count => format!("{count} endpoints are suspended or blocked"),
            },
            next_step: "see whose with `outboxd customers list --failing`, and tell them",
        });
    }
    let last_filter_error = stats.last_filter_error.0.as_ref();
    if let Some(error) = last_filter_error.filter(|error| now.duration_since(error.time.0) < FILTER_ERRORS_COUNT_FOR) {
        found.push(Degradation {
            reason: DegradedReason::FilterErrors,
            cause: format!("a filter has dropped events by error in the last hour: {}", error.message),
            next_step: "fix the filter or the events, then replay them",
        });
    }
    if is_long(stats.unmatched_since) && state != State::Blocked {
        found.push(Degradation {
            reason: DegradedReason::MatchingLags,
            cause: "events have waited over a minute to be matched".to_owned(),
            next_step: "simplify the filter, or look at the load of the dispatchers and the database",
        });
    }
    // Waiting for a batch to fill is what the spec asks for.
    let filling_until = stats.lanes.0.values().find_map(|lane| lane.filling_until);
    if is_long(stats.oldest.map(|oldest| filling_until.map_or(oldest, |until| oldest.max(until))))
        && is_sending
        && !stats.is_held
    {
        found.push(Degradation {
            reason: DegradedReason::DeliveriesWaiting,
            cause: "deliveries have waited over a minute to be sent".to_owned(),
            next_step: "`outboxd deliveries ID` says what one waits for; if the endpoint is just slow, raise maxInFlight or rateLimit",
        });
    }
    found
}

#[cfg(test)]
mod tests {
    use DegradedReason::*;

    use super::*;
    use crate::{
        resources::{Failure, whole_seconds},
        store::Lenient,
    };

    fn reasons(stats: &SubscriptionStats, state: State, second: i64) -> Vec<DegradedReason> {
        degradations(stats, state, Timestamp::from_second(second).unwrap()).iter().map(|it| it.reason).collect()
    }

    #[test]
    fn a_wait_counts_after_a_minute_unless_the_state_gives_its_cause() {
        let since = Some(Timestamp::UNIX_EPOCH);
        let stats = SubscriptionStats { oldest: since, unmatched_since: since, ..SubscriptionStats::default() };
        assert_eq!(reasons(&stats, State::Healthy, 60), []);
        assert_eq!(reasons(&stats, State::Healthy, 61), [MatchingLags, DeliveriesWaiting]);
        assert_eq!(reasons(&stats, State::Suspended, 61), [MatchingLags]);
        assert_eq!(reasons(&stats, State::Blocked, 61), []);
    }

    #[test]
    fn the_wait_for_a_batch_counts_from_when_it_was_due() {
        let mut stats = SubscriptionStats { oldest: Some(Timestamp::UNIX_EPOCH), ..SubscriptionStats::default() };
        stats.lanes.0.entry(String::new()).or_default().filling_until = Timestamp::from_second(300).ok();
        assert_eq!(reasons(&stats, State::Healthy, 360), []);
        assert_eq!(reasons(&stats, State::Healthy, 361), [DeliveriesWaiting]);
    }

    #[test]
    fn a_filter_error_counts_for_an_hour_and_a_failed_delivery_for_as_long_as_it_is_kept() {
        let error = Failure { time: whole_seconds(Timestamp::UNIX_EPOCH), status_code: None, message: String::new() };
        let stats = SubscriptionStats { failed: 1, last_filter_error: Lenient(Some(error)), ..Default::default() };
        assert_eq!(reasons(&stats, State::Healthy, 3599), [FailedDeliveries, FilterErrors]);
        assert_eq!(reasons(&stats, State::Healthy, 3600), [FailedDeliveries]);
    }
}
