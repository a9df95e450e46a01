//! Renders several events as one body.

use std::borrow::Borrow;

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_TYPE};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::event::{Event, essence_of, json};

pub const CLOUDEVENTS_TYPE: &str = "application/cloudevents-batch+json";

/// No JSON text has this byte.
const SEPARATOR: u8 = 0;

/// Returns the salt of a batch's `webhook-id`. The same events in the same order get the same id.
pub fn salt(of_events: impl Iterator<Item = Uuid>) -> Uuid {
    let digest: [u8; 32] = of_events.fold(Sha256::new(), Digest::chain_update).finalize().into();
    Uuid::from_bytes(std::array::from_fn(|index| digest[index]))
}

pub fn of_cloudevents(events: &[&Event]) -> Bytes {
    array(events, |event| json::with_data(event.attributes().for_receivers()))
}

/// Returns the events of a request, if it is a batch of CloudEvents.
pub fn cloudevents_in<'a>(headers: &HeaderMap, body: &'a [u8]) -> Option<Vec<&'a RawValue>> {
    let is_batch = essence_of(headers.get(CONTENT_TYPE)?.to_str().ok()?) == CLOUDEVENTS_TYPE;
    is_batch.then(|| serde_json::from_slice(body).ok()).flatten()
}

/// Data that is not JSON becomes a string, as it does in a CloudEvent.
pub fn of_data(events: &[&Event]) -> Bytes {
    array(events, |event| json::data_as_json(event).1)
}

fn array<'a, T: Borrow<[u8]>>(events: &[&'a Event], item: impl Fn(&'a Event) -> T) -> Bytes {
    let mut body = Vec::with_capacity(events.iter().map(|event| event.data.len() + 320).sum());
    for event in events {
        body.push(if body.is_empty() { b'[' } else { b',' });
        body.extend_from_slice(item(event).borrow());
    }
    body.push(b']');
    body.into()
}

/// Packs events into the data of one, since the sandbox runs a program on one event. Each is its attributes and then its
/// data. They are not put in an array, which would count toward each one's limit of nesting.
pub fn pack(events: &[&Event]) -> Event {
    let mut data = Vec::new();
    for event in events {
        serde_json::to_writer(&mut data, &event.attributes()).expect("a Vec takes every write");
        data.extend([&[SEPARATOR], event.json(), &[SEPARATOR]].into_iter().flatten());
    }
    Event { data: data.into(), ..Event::default() }
}

/// Returns the JSON of each packed event's attributes and data.
pub fn unpack(packed: &Event) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut parts = packed.data.split(|byte| *byte == SEPARATOR);
    std::iter::from_fn(move || parts.next().zip(parts.next()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_stays_byte_for_byte_and_what_is_not_json_becomes_a_string() {
        let typed = |data, type_: &str| Event { content_type: Some(type_.to_owned()), ..Event::sample("a", data) };
        let events = [
            Event::sample("a", "{\"a\":  1e999}"),
            Event::sample("a", ""),
            typed("\"x", "text/plain"),
            typed("x", "image/png"),
        ];
        assert_eq!(of_data(&events.each_ref()), r#"[{"a":  1e999},null,"\"x","eA=="]"#);
        let packed = pack(&events.each_ref());
        let data: Vec<&[u8]> = unpack(&packed).map(|(_, data)| data).collect();
        assert_eq!(data, [&b"{\"a\":  1e999}"[..], b"null", b"null", b"null"]);
    }
}
