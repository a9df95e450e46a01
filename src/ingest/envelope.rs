//! Converts other products' webhooks to events: DeltaGlider's, Zero's, and the bucket notifications of S3 and MinIO.

use std::collections::HashMap;

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json, value::RawValue};
use sha2::{Digest, Sha256};

use super::cloudevents::{self, Inbound, InputError};
use crate::{
    event::{
        Event,
        envelope_names::{DELTAGLIDER, DELTAGLIDER_SCHEMA, EXTENSION},
        json,
    },
    text,
};

const ZERO: &str = "zero";
const S3: &str = "s3";

/// A JSON object whose members are parsed only on demand, so that the event's data can be copied byte for byte.
#[derive(Default)]
struct Object<'a>(HashMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    fn of(json: &'a RawValue) -> Self {
        Self(serde_json::from_str(json.get()).unwrap_or_default())
    }

    fn raw(&self, name: &str) -> Option<&'a RawValue> {
        self.0.get(name).copied()
    }

    fn object(&self, name: &str) -> Self {
        self.raw(name).map(Self::of).unwrap_or_default()
    }

    fn value(&self, name: &str) -> Value {
        self.raw(name).and_then(crate::event::json::small_value).unwrap_or_default()
    }

    /// Returns the member as text if it is a non-empty string or a number.
    fn text(&self, name: &str) -> Option<String> {
        match self.value(name) {
            Value::String(text) => Some(text).filter(|text| !text.is_empty()),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        }
    }

    /// Like `text`, but a missing member is an error. `of` names the containing object in the error message.
    fn required(&self, name: &str, of: &str) -> Result<String, InputError> {
        self.text(name).ok_or_else(|| InputError::Invalid(format!("the {of} has no {name}")))
    }

    /// Reads a time in RFC 3339, Unix seconds or Unix milliseconds. Anything else gives None rather than an error,
    /// since a bad time is no reason to lose the event.
    fn time(&self, name: &str) -> Option<Timestamp> {
        let text = self.text(name)?;
        let time = match text.parse::<i64>() {
            Ok(millis @ 100_000_000_000..) => Timestamp::from_millisecond(millis).ok()?.to_string(),
            Ok(seconds) => Timestamp::from_second(seconds).ok()?.to_string(),
            Err(_) => text,
        };
        cloudevents::parse_time(name, &time).ok()
    }
}

/// The parts of an event, as extracted from an envelope.
struct Contents {
    envelope: &'static str,
    id: String,
    type_: String,
    source: String,
    /// The key of the stored object that the event is about. It becomes the event's subject.
    key: Option<String>,
    time: Option<Timestamp>,
    extensions: Map<String, Value>,
    data: Vec<u8>,
}

/// Reads the events in an envelope, or returns None if the body is not a known envelope. `source`, if given, replaces
/// the source that the envelope names.
pub fn read(namespace: &str, source: Option<&str>, json: &RawValue) -> Option<Result<Inbound, InputError>> {
    let (body, event) = (Object::of(json), |contents| build_event(namespace, source, contents));
    let contents = if body.text("schema").as_deref() == Some(DELTAGLIDER_SCHEMA) {
        read_deltaglider(&body.object("event"))
    } else if let Some(records) = body.raw("Records").and_then(|list| serde_json::from_str(list.get()).ok()) {
        return Some(read_bucket_notification(records, event));
    } else if body.text("Event").as_deref() == Some("s3:TestEvent") {
        return Some(read_bucket_notification(Vec::new(), event));
    } else if body.value("event").is_string() && ["id", "data"].iter().all(|name| body.raw(name).is_some()) {
        read_zero(&body)
    } else {
        return None;
    };
    Some(contents.and_then(event).map(|event| vec![event].into()))
}

fn build_event(namespace: &str, source: Option<&str>, contents: Contents) -> Result<Event, InputError> {
    let Contents { envelope, id, type_, key, time, mut extensions, data, .. } = contents;
    extensions.insert(EXTENSION.to_owned(), envelope.into());
    // An object's key may have control characters or be too long for a subject. The data keeps the original key.
    let subject =
        key.map(|key| text::cut(&key.replace(char::is_control, "\u{fffd}"), cloudevents::MAX_SUBJECT).to_owned());
    let (source, blank) = (source.map_or(contents.source, str::to_owned), cloudevents::blank_event(namespace));
    let event =
        Event { id, type_, source, subject, extensions, occurred_at: time.unwrap_or(blank.occurred_at), ..blank };
    cloudevents::validate(cloudevents::with_data(event, Some("application/json"), data.into())?)
}

fn read_deltaglider(event: &Object) -> Result<Contents, InputError> {
    let (of, key) = ("DeltaGlider event", event.text("key"));
    let object = json!({"bucket": event.text("bucket").unwrap_or_default(), "key": key.as_deref().unwrap_or_default()});
    let payload = event.raw("payload").map_or("null", RawValue::get);
    Ok(Contents {
        envelope: DELTAGLIDER,
        id: event.required("id", of)?,
        type_: event.required("kind", of)?,
        source: event.text("source").unwrap_or_else(|| "/deltaglider".to_owned()),
        key,
        time: event.time("occurred_at"),
        extensions: Map::new(),
        data: json::with_member(object.to_string().into(), "payload", payload.as_bytes()),
    })
}

fn read_zero(body: &Object) -> Result<Contents, InputError> {
    let (of, project) = ("Zero event", body.text("project"));
    Ok(Contents {
        envelope: ZERO,
        id: body.required("id", of)?,
        type_: body.required("event", of)?,
        source: project.as_ref().map_or("/zero".to_owned(), |project| format!("/zero/{project}")),
        key: None,
        time: body.time("createdAt").or_else(|| body.time("created_at")),
        extensions: project.map(|project| ("project".to_owned(), project.into())).into_iter().collect(),
        data: body.raw("data").map_or("null", RawValue::get).into(),
    })
}

/// Reads the records of a bucket notification. An invalid record is skipped instead of failing the request, because
/// MinIO would repeat a failed request for ever and send nothing after it.
fn read_bucket_notification(
    records: Vec<&RawValue>,
    event: impl Fn(Contents) -> Result<Event, InputError>,
) -> Result<Inbound, InputError> {
    cloudevents::check_batch_size(records.len())?;
    let mut inbound = Inbound { cannot_be_refused: true, ..Inbound::default() };
    for (index, json) in records.into_iter().enumerate() {
        match read_bucket_record(json).and_then(&event) {
            Ok(event) => inbound.events.push(event),
            Err(refusal) => inbound.skipped.push(format!("record {} was skipped: {refusal}", index + 1)),
        }
    }
    Ok(inbound)
}

fn read_bucket_record(json: &RawValue) -> Result<Contents, InputError> {
    let record = Object::of(json);
    let s3 = record.object("s3");
    let (bucket, object) = (s3.object("bucket").text("name").unwrap_or_default(), s3.object("object"));
    let encoded = object.required("key", "record's s3.object")?.replace('+', " ");
    let (key, name) = (percent_decode_str(&encoded).decode_utf8_lossy(), record.required("eventName", "record")?);
    let mut data = json!({"bucket": bucket, "key": key});
    // MinIO leaves out a size of zero.
    let size = object.value("size").as_u64().or(name.contains("ObjectCreated:").then_some(0));
    let details = ["eTag", "versionId", "contentType"].map(|name| (name, object.text(name).map(Value::from)));
    for (name, value) in [("size", size.map(Value::from))].into_iter().chain(details) {
        value.into_iter().for_each(|value| data[name] = value);
    }
    Ok(Contents {
        envelope: S3,
        // The id is a hash of the record, because records have no id and different ones can share a `sequencer`.
        id: hex::encode(&Sha256::digest(json.get())[..16]),
        type_: format!("s3:{}", name.strip_prefix("s3:").unwrap_or(&name)),
        source: format!("/buckets/{bucket}"),
        key: Some(key.into_owned()),
        time: record.time("eventTime"),
        extensions: Map::new(),
        data: json::with_member(data.to_string().into(), "record", json.get().as_bytes()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(json: &str) -> Option<Result<Inbound, InputError>> {
        read("shop", None, serde_json::from_str(json).unwrap())
    }

    fn one(json: &str) -> String {
        String::from_utf8(json::structured(&open(json).unwrap().unwrap().events[0])).unwrap()
    }

    #[test]
    fn deltaglider_and_zero_keep_their_ids_times_and_bytes() {
        let object = r#"{"id": 12, "kind": "ObjectCreated", "bucket": "b", "key": "a\nb", "source": "s3_api",
            "occurred_at": 1700000000, "payload": {"n": 1.50}}"#;
        assert_eq!(
            one(&format!(r#"{{"schema": "deltaglider.event.v1", "event": {object}}}"#)),
            r#"{"specversion":"1.0","id":"12","source":"s3_api","type":"ObjectCreated","time":"2023-11-14T22:13:20Z","subject":"a�b","#.to_owned()
                + r#""datacontenttype":"application/json","outboxnamespace":"shop","outboxenvelope":"deltaglider","#
                + r#""data":{"bucket":"b","key":"a\nb","payload":{"n": 1.50}}}"#
        );
        for time in [r#""createdAt": "2023-11-14T22:13:20Z""#, r#""created_at": 1700000000000"#] {
            let event =
                one(&format!(r#"{{"id": "e", "event": "data.created", {time}, "project": "p", "data": [1.50]}}"#));
            assert!(
                event.contains(r#""source":"/zero/p","type":"data.created","time":"2023-11-14T22:13:20Z""#),
                "{event}"
            );
            assert!(event.ends_with(r#""project":"p","outboxenvelope":"zero","data":[1.50]}"#), "{event}");
        }
        assert!(open(r#"{"event": "x"}"#).is_none() && open("[1]").is_none());
        let refusal = open(r#"{"schema": "deltaglider.event.v1", "event": {"id": 1}}"#).unwrap().unwrap_err();
        assert_eq!(refusal.to_string(), "the DeltaGlider event has no kind");
    }

    #[test]
    fn a_notification_decodes_its_keys_once_and_skips_what_can_never_be_accepted() {
        let record = |name, key| json!({"eventName": name, "s3": {"bucket": {"name": "b"}, "object": {"key": key}}});
        let records =
            [record("ObjectCreated:Put", "a+b%2Bc%2F%C3%A9%2520"), json!(7), record("s3:ObjectRemoved:Delete", "%00")];
        let Inbound { events, skipped, .. } = open(&json!({"Records": records}).to_string()).unwrap().unwrap();
        let seen: Vec<_> = events.iter().map(|event| (&*event.type_, event.subject.as_deref().unwrap())).collect();
        assert_eq!(seen, [("s3:ObjectCreated:Put", "a b+c/é%20"), ("s3:ObjectRemoved:Delete", "\u{fffd}")]);
        assert!(events[0].data.starts_with(r#"{"bucket":"b","key":"a b+c/é%20","size":0,"record":{"#.as_bytes()));
        assert_eq!(skipped, ["record 2 was skipped: the record's s3.object has no key"]);
        assert!(open(r#"{"Event": "s3:TestEvent"}"#).unwrap().unwrap().events.is_empty());
    }
}
