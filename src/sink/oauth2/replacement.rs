//! Decides whether a token that the receiver has refused is replaced.
//!
//! A 401 may mean that the token was revoked, and then a new one helps. But a receiver may also refuse every token, or
//! some requests whatever their token. Providers ration tokens, so then the waits between replacements grow.

use std::time::Duration;

/// How many tokens in a row are replaced without a wait, provided that each has worked.
const QUICK_REPLACEMENTS: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(60);
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 3600);

/// What the receiver has made of the current token, and of those before it.
#[derive(Default)]
pub struct Replacements {
    in_a_row: u32,
    was_accepted: bool,
    was_refused: bool,
}

impl Replacements {
    pub fn note_new_token(&mut self) {
        (self.was_accepted, self.was_refused) = (false, false);
    }

    pub fn note_accepted(&mut self) {
        self.was_accepted = true;
    }

    /// Returns whether to replace the current token, which the receiver has just refused at this age.
    pub fn note_refused(&mut self, age: Duration) -> bool {
        // A token that has worked for a while, without a refusal, has most likely been revoked.
        if !std::mem::replace(&mut self.was_refused, true) && self.was_accepted && age >= FIRST_WAIT {
            self.in_a_row = 0;
        }
        let wait = match self.in_a_row {
            0 => Duration::ZERO,
            1..QUICK_REPLACEMENTS if self.was_accepted => Duration::ZERO,
            count => FIRST_WAIT.saturating_mul(8_u32.saturating_pow(count - 1)).min(LONGEST_WAIT),
        };
        self.in_a_row += u32::from(age >= wait);
        age >= wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tokens fetched on each of three days, with a request each second. `accepts` gets the time and the token's age.
    fn tokens_by_day(accepts: impl Fn(u64, u64) -> bool) -> [u32; 3] {
        let (mut replacements, mut fetched_at, mut days) = (Replacements::default(), 0, [1, 0, 0]);
        for second in 0..3 * 86_400 {
            if accepts(second, second - fetched_at) {
                replacements.note_accepted();
            } else if replacements.note_refused(Duration::from_secs(second - fetched_at)) {
                replacements.note_new_token();
                fetched_at = second;
                days[second as usize / 86_400] += 1;
            }
        }
        days
    }

    #[test]
    fn a_receiver_that_refuses_whatever_the_token_soon_costs_one_token_a_day() {
        assert_eq!(tokens_by_day(|_, _| false), [6, 1, 1]);
        assert_eq!(tokens_by_day(|second, _| second % 2 == 0), [6, 1, 1]);
    }

    #[test]
    fn a_token_that_is_revoked_after_an_hour_is_always_replaced_at_once() {
        assert_eq!(tokens_by_day(|_, age| age < 3600), [24, 24, 24]);
    }
}
