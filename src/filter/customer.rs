//! Finds the customer that an event is addressed to.

use serde_json::Value;

use crate::{
    event::{
        Event,
        data::{self, EvalError},
        erasure::Erasure,
    },
    resources::CustomerFrom,
};

const MAX_ID_BYTES: usize = 256;

/// Checks the id that a team gives to a customer.
pub fn check_id(id: &str) -> Result<(), &'static str> {
    // Clients drop the path segments `.` and `..`, so no route could name such a customer.
    let is_valid =
        (1..=MAX_ID_BYTES).contains(&id.len()) && !id.contains(char::is_control) && !matches!(id, "." | "..");
    is_valid.then_some(()).ok_or("a customer's id is 1 to 256 bytes with no control character, and is not . or ..")
}

/// The event must have its data if `from` names a path in that. outboxd's own events are for the team, so they are addressed
/// to no customer even if they name one.
pub fn customer_of(event: &Event, from: &CustomerFrom) -> Result<Option<String>, EvalError> {
    let id = match (&from.extension, &from.data) {
        _ if event.is_own() => None,
        (Some(name), _) => match event.extensions.get(name) {
            Some(Value::String(text)) => Some(text.clone()),
            Some(Value::Number(number)) => Some(number.to_string()),
            _ => None,
        },
        (None, Some(path)) => data::text_at(event.json(), path)?,
        (None, None) => Some(event.source.clone()),
    };
    Ok(id.filter(|id| check_id(id).is_ok()))
}

/// Words for the place in which an event names its customer.
pub fn place_of(from: &CustomerFrom) -> String {
    match (&from.extension, &from.data) {
        (Some(name), _) => format!("the extension {name}"),
        (None, Some(path)) => format!("data.{path}"),
        (None, None) => "the source".to_owned(),
    }
}

/// A mask, and the bits that the journal's fingerprint of each of the customer's events has under it. The mask is empty if
/// fingerprints do not cover the place that `from` names.
pub fn fingerprint_of(customer: &str, from: &CustomerFrom) -> (i64, i64) {
    let if_so = |is_so: bool| is_so.then(|| customer.to_owned());
    let attributes = [None, if_so(from.source.is_some()), None, if_so(from.extension.as_deref() == Some("customer"))];
    Erasure::new("", attributes).map_or((0, 0), |erasure| erasure.mask_and_bits())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn from(spec: Value) -> CustomerFrom {
        serde_json::from_value(spec).unwrap()
    }

    #[test]
    fn only_a_string_or_a_number_names_a_customer() {
        let cases = [
            (r#"{"account": {"id": "acme"}}"#, Some("acme")),
            (r#" {"account": {"i\u0064": "\u00e9"}} "#, Some("é")),
            (r#"{"account": {"id": 12345678901234567890123}}"#, Some("12345678901234567890123")),
            (r#"{"account": {"id": ["acme", "globex"]}}"#, None),
            (r#"{"account": [{"id": "acme"}]}"#, None),
            (r#"{"account": {"id": null}}"#, None),
            (r#"{"account": {"id": true}}"#, None),
            (r#"{"account": {"id": ""}}"#, None),
            (r#"{"account": {"id": "a\u0000"}}"#, None),
            (r#""account""#, None),
            ("", None),
        ];
        for (data, expected) in cases {
            let found = customer_of(&Event::sample("order.paid", data), &from(json!({"data": "account.id"})));
            assert_eq!(found, Ok(expected.map(str::to_owned)), "{data}");
        }
    }

    #[test]
    fn an_own_event_is_addressed_to_nobody() {
        let from_source = from(json!({"source": true}));
        assert_eq!(customer_of(&Event::sample("order.paid", "1"), &from_source), Ok(Some("/shop".to_owned())));
        assert_eq!(customer_of(&Event::sample("outboxd.endpoint.suspended", "1"), &from_source), Ok(None));
    }

    #[test]
    fn every_event_of_a_customer_has_its_fingerprint() {
        for value in [json!("acme"), json!(42)] {
            let mut event = Event::sample("order.paid", r#"{"id": 7}"#);
            event.extensions.extend([("customer".to_owned(), value.clone()), ("tenant".to_owned(), json!("other"))]);
            let places = [
                json!({"extension": "customer"}),
                json!({"extension": "tenant"}),
                json!({"source": true}),
                json!({"data": "id"}),
            ];
            for place in places.map(from) {
                let (mask, bits) = fingerprint_of(&customer_of(&event, &place).unwrap().unwrap(), &place);
                assert_eq!(crate::event::erasure::fingerprint(&event).unwrap() & mask, bits);
            }
        }
    }
}
