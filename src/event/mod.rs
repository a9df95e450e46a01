//! Defines the stored event and its CloudEvents attributes.

pub mod data;
pub mod envelope_names;
pub mod erasure;
pub mod json;
mod uri;

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// The type of each of outboxd's own events starts with this prefix.
pub const OWN_PREFIX: &str = "outboxd.";
/// The type of the event that a user sends to one subscription, to see whether its endpoint works.
pub const TEST_TYPE: &str = "outboxd.test";

/// A stored CloudEvent.
#[derive(Clone, Debug, Default)]
pub struct Event {
    /// The sequence number that the database assigned when the event was inserted.
    pub number: i64,
    /// The id of the PostgreSQL transaction that published the event.
    pub xid: i64,
    pub created_at: Timestamp,
    pub occurred_at: Timestamp,
    pub deliver_after: Option<Timestamp>,
    /// A random value from which the `webhook-id` is derived, so that the publisher cannot choose that id.
    pub salt: Uuid,
    pub namespace: String,
    pub id: String,
    pub source: String,
    pub type_: String,
    pub subject: Option<String>,
    pub extensions: Map<String, Value>,
    /// None for `application/json`, and for an event without data.
    pub content_type: Option<String>,
    /// The length of the data, which is known even when `data` was not loaded.
    pub size: i32,
    pub data: Bytes,
}

/// A content type without its parameters, in lower case.
pub fn essence_of(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

pub fn is_json_type(content_type: &str) -> bool {
    let essence = essence_of(content_type);
    essence.ends_with("/json") || essence.ends_with("+json")
}

impl Event {
    /// Whether the event's data was loaded. Some queries leave `data` empty to save memory.
    pub fn is_whole(&self) -> bool {
        self.data.len() == self.size.unsigned_abs() as usize
    }

    pub fn has_json(&self) -> bool {
        self.size > 0 && self.content_type.as_deref().is_none_or(is_json_type)
    }

    /// The data as filters and templates see it, which is `null` unless it is JSON.
    pub fn json(&self) -> &[u8] {
        if self.has_json() { &self.data } else { b"null" }
    }

    pub fn data_content_type(&self) -> Option<&str> {
        self.content_type.as_deref().or((self.size > 0).then_some("application/json"))
    }

    /// Whether this is one of the events that outboxd itself publishes.
    pub fn is_own(&self) -> bool {
        self.type_.starts_with(OWN_PREFIX)
    }

    /// Hashes the event's namespace and the given attribute values into a short key, for grouping events that share
    /// them.
    pub fn key(&self, attributes: &[&str]) -> Uuid {
        let digest: [u8; 32] = Sha256::digest(format!("{}\n{}", self.namespace, attributes.join("\n"))).into();
        Uuid::from_bytes(std::array::from_fn(|index| digest[index]))
    }

    pub fn extension(&self, name: &str) -> Option<&str> {
        self.extensions.get(name)?.as_str()
    }

    pub fn attributes(&self) -> Attributes<'_> {
        Attributes { event: self, has_extensions: true, encodes_uris: false }
    }

    /// The attributes by their CloudEvents names, as filters and templates see them.
    pub fn attribute_map(&self) -> Map<String, Value> {
        self.attributes().to_map()
    }
}

/// Serializes as a CloudEvent without its data.
pub struct Attributes<'a> {
    event: &'a Event,
    has_extensions: bool,
    encodes_uris: bool,
}

impl Attributes<'_> {
    pub fn without_extensions(self) -> Self {
        Self { has_extensions: false, ..self }
    }

    /// Gives `source` and `dataschema` as the URI-references that a receiver's CloudEvents SDK demands.
    pub fn for_receivers(self) -> Self {
        Self { encodes_uris: true, ..self }
    }

    pub fn to_map(&self) -> Map<String, Value> {
        match serde_json::to_value(self) {
            Ok(Value::Object(attributes)) => attributes,
            _ => unreachable!("attributes serialize as a map"),
        }
    }
}

impl Serialize for Attributes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let event = self.event;
        let as_uri = |text| if self.encodes_uris { uri::as_reference(text) } else { text.into() };
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("specversion", "1.0")?;
        map.serialize_entry("id", &event.id)?;
        map.serialize_entry("source", &as_uri(&*event.source))?;
        map.serialize_entry("type", &event.type_)?;
        map.serialize_entry("time", &event.occurred_at)?;
        if let Some(subject) = &event.subject {
            map.serialize_entry("subject", subject)?;
        }
        if let Some(content_type) = event.data_content_type() {
            map.serialize_entry("datacontenttype", content_type)?;
        }
        if self.has_extensions {
            map.serialize_entry("outboxnamespace", &event.namespace)?;
            event.extensions.iter().try_for_each(|(name, value)| match value {
                Value::String(text) if name == "dataschema" => map.serialize_entry(name, &as_uri(text)),
                _ => map.serialize_entry(name, value),
            })?;
        }
        map.end()
    }
}

#[cfg(test)]
impl Event {
    pub fn sample(type_: &str, data: &str) -> Self {
        Self {
            namespace: "shop".into(),
            id: "1".into(),
            source: "/shop".into(),
            type_: type_.into(),
            size: data.len() as i32,
            data: Bytes::copy_from_slice(data.as_bytes()),
            ..Self::default()
        }
    }

    pub fn about(self, subject: &str) -> Self {
        Self { subject: Some(subject.into()), ..self }
    }
}
