//! Finds type globs that match no known type, since a typo in a glob would otherwise go unnoticed.

use super::simple_glob::SimpleGlob;
use crate::{event::OWN_PREFIX, text};

const OWN_TYPES: [&str; 12] = [
    "outboxd.delivery.failed",
    "outboxd.subscription.suspended",
    "outboxd.subscription.resumed",
    "outboxd.circuit.opened",
    "outboxd.circuit.closed",
    "outboxd.endpoint.delivery.failed",
    "outboxd.endpoint.suspended",
    "outboxd.endpoint.resumed",
    "outboxd.endpoint.circuit.opened",
    "outboxd.endpoint.circuit.closed",
    "outboxd.source.refused",
    "outboxd.test",
];
const MOST_NAMED: usize = 3;
const LONGEST_COMPARED: usize = 100;

/// Returns a hint that names the globs that match nothing, if there are any. `known` are the types that are declared or
/// have been seen.
pub fn about(globs: &[String], known: &[&str]) -> Option<String> {
    let mut unmatched = globs.iter().filter_map(|glob| {
        let is_own = glob.starts_with(OWN_PREFIX);
        let types = || if is_own { &OWN_TYPES } else { known }.iter().filter(|it| it.starts_with(OWN_PREFIX) == is_own);
        // A glob that is not simple is named only if even its literal start matches nothing.
        let compiled = (glob != "*").then(|| SimpleGlob::covering(glob))?;
        (!types().any(|type_| compiled.matches(type_))).then(|| (glob, types().copied().collect::<Vec<&str>>()))
    });
    let named: Vec<String> = (unmatched.by_ref().take(MOST_NAMED))
        .map(|(glob, types)| match nearest(glob, &types) {
            Some(type_) => format!("{:?} (did you mean {type_:?}?)", text::cut(glob, 256)),
            None => format!("{:?}", text::cut(glob, 256)),
        })
        .collect();
    let more = Some(unmatched.count()).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
    (!named.is_empty()).then(|| {
        format!("no type that is declared or has been seen matches {}{}", named.join(", "), more.unwrap_or_default())
    })
}

fn nearest<'a>(glob: &str, types: &[&'a str]) -> Option<&'a str> {
    let stem = glob.trim_end_matches('*').to_lowercase();
    // A distance costs the product of the lengths, so a long glob gets no suggestion.
    if stem.len() > LONGEST_COMPARED {
        return None;
    }
    let distance = |type_: &str| {
        let compared = if stem.len() < glob.len() { text::cut(type_, stem.len()) } else { type_ }.to_lowercase();
        let distance = strsim::osa_distance(&stem, &compared);
        // A type that differs only in digits is another tenant or version, and not a typo. Suggesting it would also
        // make each new such type rewrite the hints of all subscriptions with similar globs.
        let is_renumbered = distance > 0 && without_digits(&stem).eq(without_digits(&compared));
        (distance <= 2.min(stem.len() / 3) && !is_renumbered).then_some(distance)
    };
    let close = types.iter().filter_map(|type_| Some((distance(type_)?, *type_)));
    close.min().map(|(_, type_)| type_)
}

fn without_digits(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|c| !c.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_with_another_number_is_not_suggested() {
        assert_eq!(nearest("tenant.12.paid", &["tenant.13.paid", "tenant.1.paid"]), None);
        assert_eq!(nearest("tenant.12.payd", &["tenant.13.paid", "tenant.12.paid"]), Some("tenant.12.paid"));
        assert_eq!(nearest("Tenant.12.*", &["tenant.12.paid"]), Some("tenant.12.paid"));
    }

    #[test]
    fn only_globs_that_match_nothing_are_named_each_with_its_likely_meaning() {
        let hint = |globs: &str| about(&globs.split(' ').map(str::to_owned).collect::<Vec<_>>(), &["order.created"]);
        assert_eq!(hint("* order.* outboxd.circuit.* outboxd.source.refused outboxd.endpoint.*"), None);
        for name in ["suspended", "resumed", "circuit.opened", "circuit.closed", "delivery.failed"] {
            assert_eq!(hint(&format!("outboxd.endpoint.{name}")), None);
        }
        assert_eq!(
            hint("order.* ordre.* outboxd.delivery.faild user.* a b").unwrap(),
            r#"no type that is declared or has been seen matches "ordre.*" (did you mean "order.created"?), "#
                .to_owned()
                + r#""outboxd.delivery.faild" (did you mean "outboxd.delivery.failed"?), "user.*" and 2 more"#
        );
    }
}
