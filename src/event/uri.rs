//! Makes an attribute fit to be sent as a URI-reference.
//!
//! Publishing takes any text as a `source`, but CloudEvents demands a URI-reference, and some SDKs refuse anything else.

use std::borrow::Cow;

use fluent_uri::UriRef;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

const NEVER_IN_A_URI: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');
const NOT_PLAIN_IN_A_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Returns a valid reference unchanged. In any other it percent-encodes the characters that no URI has, or if that is not
/// enough, all that could have a meaning.
pub fn as_reference(text: &str) -> Cow<'_, str> {
    let lightly: Cow<str> = utf8_percent_encode(text, NEVER_IN_A_URI).into();
    if UriRef::parse(&*lightly).is_ok() { lightly } else { utf8_percent_encode(text, NOT_PLAIN_IN_A_PATH).into() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn as_little_as_possible_is_encoded() {
        for (text, expected) in [
            ("https://[::1]/a%20b?c#d", "https://[::1]/a%20b?c#d"),
            ("urn:shop:order service", "urn:shop:order%20service"),
            ("/café", "/caf%C3%A9"),
            ("/100%", "/100%25"),
            ("10.0.0.1:80/jobs[1]", "10.0.0.1%3A80/jobs%5B1%5D"),
        ] {
            assert_eq!(as_reference(text), expected);
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_text_becomes_a_reference(text in r"([/:#?%@\[\] a1]|.){1,10}") {
            prop_assert!(UriRef::parse(&*as_reference(&text)).is_ok());
        }
    }
}
