//! Detects the mode of a publish request (plain, structured, batch, binary or another product's envelope), and reads
//! its events.

use bytes::Bytes;
use http::HeaderMap;

use super::{
    cloudevents::{
        Inbound,
        InputError::{self, Invalid, Unsupported},
        MAX_SOURCE, Plain, check_attribute, parse_json, read_batch, read_binary, read_plain, read_structured,
        refuse_own_types, utf8_json,
    },
    envelope,
};
use crate::event::essence_of;

/// Reads the events of a request in any mode. Only the fields that the database assigns, such as `number`, are left
/// unset.
pub fn read(namespace: &str, headers: &HeaderMap, plain: Plain, body: Bytes) -> Result<Inbound, InputError> {
    let inbound = read_any_types(namespace, headers, plain, body)?;
    refuse_own_types(&inbound.events).map(|()| inbound)
}

pub(super) fn is_cloud_event(headers: &HeaderMap) -> bool {
    let content_type = headers.get("content-type").and_then(|value| value.to_str().ok());
    essence_of(content_type.unwrap_or_default()).starts_with("application/cloudevents")
        || headers.keys().any(|name| name.as_str().starts_with("ce-"))
}

/// Like `read`, but also takes the types that are reserved for outboxd's own events.
pub(super) fn read_any_types(
    namespace: &str,
    headers: &HeaderMap,
    plain: Plain,
    body: Bytes,
) -> Result<Inbound, InputError> {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let content_type = header("content-type");
    let (essence, is_cloud_event) = (essence_of(content_type.unwrap_or_default()), is_cloud_event(headers));
    let has_attributes = [&plain.subject, &plain.id, &plain.partition_key].iter().any(|given| given.is_some());
    let mut inbound: Inbound = match essence.as_str() {
        // If the query gives a type, the body is the event's data, even if it looks like a CloudEvent or an envelope.
        _ if plain.type_.is_some() => {
            vec![read_plain(namespace, plain, header("idempotency-key"), content_type, body)?].into()
        }
        _ if has_attributes || (is_cloud_event && plain.source.is_some()) => {
            return Err(Invalid(
                "subject, source, id and partitionkey in the URL go with ?type=; a CloudEvent has its own".to_owned(),
            ));
        }
        "application/cloudevents+json" => {
            vec![read_structured(namespace, parse_json(&utf8_json(content_type, body)?, 1)?)?].into()
        }
        "application/cloudevents-batch+json" => {
            read_batch(namespace, parse_json(&utf8_json(content_type, body)?, 2)?)?.into()
        }
        other if other.starts_with("application/cloudevents") => {
            return Err(Unsupported("send CloudEvents in the JSON format".to_owned()));
        }
        _ if is_cloud_event => vec![read_binary(namespace, headers, content_type, body)?].into(),
        _ => read_envelope(namespace, plain.source.as_deref(), &utf8_json(content_type, body)?)?,
    };
    if let Some(traceparent) = header("traceparent").filter(|value| (1..=128).contains(&value.len())) {
        inbound
            .events
            .iter_mut()
            .for_each(|event| _ = event.extensions.entry("traceparent").or_insert(traceparent.into()));
    }
    Ok(inbound)
}

fn read_envelope(namespace: &str, source: Option<&str>, body: &[u8]) -> Result<Inbound, InputError> {
    // Check `source` first, so that a bad value in the URL fails the request and the sender can fix it. Otherwise every
    // record of a bucket notification would be skipped because of it.
    check_attribute("source", source, MAX_SOURCE)?;
    parse_json(body, 2).ok().and_then(|json| envelope::read(namespace, source, json)).unwrap_or_else(|| {
        Err(Invalid(
            "the event has no type: add ?type=… to the URL, or send a CloudEvent with ce- headers or as \
             application/cloudevents+json, or the JSON of DeltaGlider, Zero, S3 or MinIO"
                .to_owned(),
        ))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{event::Event, ingest::cloudevents::*};

    const STRUCTURED: (&str, &str) = ("content-type", "application/cloudevents+json; charset=utf-8");

    fn post(headers: &[(&str, &str)], type_: Option<&str>, body: impl Into<Bytes>) -> Result<Event, InputError> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        read("shop", &headers, Plain { type_: type_.map(str::to_owned), ..Plain::default() }, body.into())
            .map(|mut inbound| inbound.events.remove(0))
    }

    fn cloud_event(rest: &str) -> Result<Event, InputError> {
        post(&[STRUCTURED], None, format!(r#"{{"specversion": "1.0", "id": "1", "source": "/s", "type": "t"{rest}}}"#))
    }

    #[test]
    fn data_keeps_its_bytes_and_its_type() {
        for (rest, content_type, data) in [
            (r#", "data": {"z":1e999999,  "a": "\ud800"}"#, None, r#"{"z":1e999999,  "a": "\ud800"}"#),
            (r#", "data": null, "subject": null"#, None, "null"),
            ("", None, ""),
            (r#", "datacontenttype": "text/csv", "data": "a,\"b\"""#, Some("text/csv"), "a,\"b\""),
            (r#", "data_base64": "AAE=""#, Some("application/octet-stream"), "\0\u{1}"),
        ] {
            let event = cloud_event(rest).unwrap();
            assert_eq!((event.content_type.as_deref(), &*event.data), (content_type, data.as_bytes()), "{rest}");
        }
        assert_eq!(
            post(&[("content-type", "application/x-www-form-urlencoded")], Some("t"), "{}").unwrap().content_type,
            None
        );
        assert_eq!(post(&[], Some("t"), "\u{feff}[1]\r\n").unwrap().data, "[1]\r\n");
    }

    #[test]
    fn binary_headers_are_unquoted_and_then_decoded_once() {
        let required = [("ce-specversion", "1.0"), ("ce-id", "1"), ("ce-source", "/s"), ("ce-type", "t")];
        let event = post(
            &[&required[..], &[("ce-subject", r#""a \"b\" %C3%A9 %2541 100%""#), ("ce-tries", "3")]].concat(),
            None,
            "{}",
        )
        .unwrap();
        assert_eq!(
            (event.subject.as_deref(), event.extension("tries"), event.content_type.as_deref()),
            (Some("a \"b\" é %41 100%"), Some("3"), None)
        );
    }

    #[test]
    fn a_refusal_names_its_cause() {
        for (refused, cause) in [
            (post(&[], None, "{}"), "add ?type="),
            (post(&[], Some("t"), "{\n  'a'"), "line 2"),
            (post(&[], Some("t"), "[".repeat(100_000)), "deeper than 1000"),
            (post(&[], Some("t"), format!("\"{}\"", "x".repeat(MAX_DATA))), "the limit is 1 MiB"),
            (post(&[], Some("t"), &b"\xff\xfe1\0"[..]), "UTF-8"),
            (post(&[], Some("outboxd.x"), "1"), "reserved"),
            (post(&[], Some("a\nb"), "1"), "control character"),
            (post(&[STRUCTURED], None, "[]"), "cloudevents-batch"),
            (post(&[("ce-specversion", "1.0")], None, ""), "has no id"),
            (cloud_event(r#", "time": "yesterday""#), "RFC 3339"),
            (cloud_event(r#", "My": 1"#), "lower-case"),
            (cloud_event(r#", "n": 1.5"#), "32-bit"),
            (cloud_event(r#", "n": "\u0000""#), "NUL"),
            (cloud_event(r#", "data": "a", "data_base64": "YQ==""#), "not both"),
        ] {
            assert!(refused.unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn what_is_sent_as_a_structured_event_reads_back_the_same(data: Vec<u8>, content_type in "text/plain|image/png", subject in "\\PC{1,9}") {
            let event = Event { size: data.len() as i32, data: data.into(), content_type: Some(content_type), ..Event::sample("t", "").about(&subject) };
            let read_back = post(&[STRUCTURED], None, crate::event::json::structured(&event)).unwrap();
            prop_assert_eq!((&read_back.data, read_back.attribute_map()), (&event.data, event.attribute_map()));
        }
    }
}
