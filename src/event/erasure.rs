//! Decides which events an erasure covers, and computes the fingerprints by which they are found quickly.

use std::{
    borrow::Cow,
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

use serde::Deserialize;
use serde_json::Value;

use super::Event;

/// outboxd publishes an event of this type, a *notice*, for each delivery that fails. It quotes the attributes of the event
/// that failed, so it is erased along with that event.
const NOTICE: &str = "outboxd.delivery.failed";
/// The type of a notice about a delivery to a customer's endpoint.
const ENDPOINT_NOTICE: &str = "outboxd.endpoint.delivery.failed";
const BITS_PER_ATTRIBUTE: usize = 16;

/// The subject, source, id and customer, in that order.
type Attributes<'a> = [Option<Cow<'a, str>>; 4];

fn attributes_of(event: &Event) -> Attributes<'_> {
    let customer = event.extensions.get("customer").map(|value| match value {
        Value::String(text) => Cow::from(text),
        other => other.to_string().into(),
    });
    [event.subject.as_deref().map(Cow::from), Some(Cow::from(&event.source)), Some(Cow::from(&event.id)), customer]
}

/// Packs 16 bits for each attribute that is present. The results are stored, so the packing must never change.
fn pack(attributes: &Attributes, bits_of: impl Fn(&str) -> u16) -> i64 {
    let parts = attributes.iter().map(|attribute| attribute.as_deref().map_or(0, &bits_of));
    parts.fold(0_u64, |packed, part| packed << BITS_PER_ATTRIBUTE | u64::from(part)).cast_signed()
}

fn checksum(text: &str) -> u16 {
    let mut crc = flate2::Crc::new();
    crc.update(text.as_bytes());
    crc.sum() as u16
}

/// A notice has no fingerprint, because the attributes that it is erased by are in its data.
pub fn fingerprint(event: &Event) -> Option<i64> {
    (!is_notice(event)).then(|| pack(&attributes_of(event), checksum))
}

pub fn is_notice(event: &Event) -> bool {
    event.type_ == NOTICE || event.type_ == ENDPOINT_NOTICE
}

/// What a notice says of the event that failed. Notices from the first release have only the type, subject and id.
#[derive(Deserialize)]
struct Quoted {
    event_type: String,
    event_id: String,
    event_subject: Option<String>,
    event_source: Option<String>,
    event_customer: Option<String>,
    /// Left out if it is the notice's own namespace.
    event_namespace: Option<String>,
}

/// A request to erase the events of one namespace that have all of the given attributes.
pub struct Erasure {
    namespace: String,
    wanted: Attributes<'static>,
    /// Hashes of the type, id and subject of the events covered so far, by which old notices are recognised.
    covered: HashSet<u64>,
    hasher: RandomState,
}

impl Erasure {
    /// Returns None if no attribute is given, since that would cover every event.
    pub fn new(namespace: &str, subject_source_id_customer: [Option<String>; 4]) -> Option<Self> {
        let wanted = subject_source_id_customer.map(|value| value.map(Cow::from));
        let (covered, hasher) = Default::default();
        wanted.iter().any(Option::is_some).then(|| Self { namespace: namespace.to_owned(), wanted, covered, hasher })
    }

    /// A mask, and the bits that the fingerprint of every covered event has under that mask.
    pub fn mask_and_bits(&self) -> (i64, i64) {
        (pack(&self.wanted, |_| u16::MAX), pack(&self.wanted, checksum))
    }

    fn wants(&self, namespace: &str, attributes: &Attributes) -> bool {
        namespace == self.namespace
            && self.wanted.iter().zip(attributes).all(|(wanted, actual)| wanted.is_none() || wanted == actual)
    }

    /// Whether the event is to be erased. If it is, it is remembered for `covers_notice`.
    pub fn covers(&mut self, event: &Event) -> bool {
        let is_covered = self.wants(&event.namespace, &attributes_of(event));
        if is_covered {
            self.covered.insert(self.hasher.hash_one((&event.type_, &event.id, &event.subject)));
        }
        is_covered
    }

    /// Whether a notice, which must have its data, is about an event that is to be erased or that is gone already.
    pub fn covers_notice(&self, notice: &Event) -> bool {
        let Ok(quoted) = serde_json::from_slice::<Quoted>(&notice.data) else { return false };
        let hash = self.hasher.hash_one((&quoted.event_type, &quoted.event_id, &quoted.event_subject));
        let is_old_and_covered = quoted.event_source.is_none() && self.covered.contains(&hash);
        let attributes = [quoted.event_subject, quoted.event_source, Some(quoted.event_id), quoted.event_customer];
        let namespace = quoted.event_namespace.as_ref().unwrap_or(&notice.namespace);
        is_old_and_covered || self.wants(namespace, &attributes.map(|value| value.map(Cow::from)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn erasure(wanted: [&str; 4]) -> Erasure {
        Erasure::new("shop", wanted.map(|value| (!value.is_empty()).then(|| value.to_owned()))).unwrap()
    }

    #[test]
    fn an_event_is_covered_if_it_has_every_attribute_given_and_its_fingerprint_then_agrees() {
        let mut event = Event::sample("a", "1").about("users/7");
        event.extensions.insert("customer".into(), 42.into());
        for (wanted, is_covered) in [
            (["users/7", "", "", ""], true),
            (["users/7", "/shop", "1", "42"], true),
            (["", "", "", "42"], true),
            (["users/*", "", "", ""], false),
            (["users/7", "/till", "", ""], false),
        ] {
            let (mask, bits) = erasure(wanted).mask_and_bits();
            assert_eq!(erasure(wanted).covers(&event), is_covered, "{wanted:?}");
            assert_eq!(fingerprint(&event).unwrap() & mask == bits, is_covered, "{wanted:?}");
        }
        assert!(!erasure(["users/7", "", "", ""]).covers(&Event { namespace: "crm".into(), ..event }));
        assert!(Erasure::new("shop", Default::default()).is_none());
    }

    #[test]
    fn the_fingerprint_is_a_stored_format() {
        let event = Event { id: "123456789".into(), source: String::new(), ..Event::default() };
        assert_eq!(fingerprint(&event), Some(0x3926_0000));
    }

    #[test]
    fn a_notice_goes_with_the_event_that_it_quotes() {
        let notice = |namespace: &str, mut data: Value| {
            (data["event_type"], data["event_id"]) = ("a".into(), "1".into());
            Event { namespace: namespace.into(), ..Event::sample(NOTICE, &data.to_string()) }
        };
        let mut by_source = erasure(["", "/shop", "", ""]);
        assert!(by_source.covers_notice(&notice("crm", json!({"event_source": "/shop", "event_namespace": "shop"}))));
        assert!(!by_source.covers_notice(&notice("crm", json!({"event_source": "/shop"}))));
        assert!(!by_source.covers_notice(&notice("crm", json!({}))));
        assert!(by_source.covers(&Event::sample("a", "1")) && by_source.covers_notice(&notice("crm", json!({}))));
    }
}
