//! Converts a row of an outbox table to a CloudEvent.

use serde_json::{Map, Value, json, value::RawValue};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::layout::{Columns, Shape};
use crate::{event::json, ingest::cloudevents, text};

/// A row as a driver has read it.
#[derive(Default)]
pub struct Row {
    /// Each column's role, and its value in the database's text form or `None` for NULL. The first is always `id`.
    pub fields: Vec<(&'static str, Option<Vec<u8>>)>,
    /// A value by which the driver recognizes this exact row when deleting it, as opposed to an updated row or another
    /// row with the same id. It is a hash in PostgreSQL and MySQL, and the row's token, if any, in SQLite.
    pub version: String,
    /// Set if the table has numeric ids, since a different row may then have been published with the same id.
    pub origin: Option<Origin>,
    /// Set if the driver has already found that the row can never be published.
    pub rejection_reason: Option<String>,
}

/// Distinguishes a row from all other rows with the same numeric id, in this table or another. It is the same each time
/// that the row is read.
#[derive(Clone)]
pub struct Origin {
    /// The event carries this hash in the extension `outboxrow`, so that the API can tell a row that is sent again from
    /// a different row with the same id.
    pub hash: String,
    /// If true, the event gets the row's id, and `<id>-<hash>` only if that id is taken. If false, it always gets
    /// `<id>-<hash>`.
    pub tries_plain_id: bool,
}

impl Origin {
    /// Hashes `parts`. Each is prefixed with its length, so that different splits of the same bytes hash differently.
    pub fn of(parts: &[&[u8]]) -> Self {
        let digest = parts.iter().fold(Sha256::new(), |digest, part| {
            digest.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
        });
        Self { hash: hex::encode(&digest.finalize()[..8]), tries_plain_id: true }
    }
}

/// A validated event that is ready to be published, with the row that it was made from.
pub struct Outgoing<'a> {
    pub row: &'a Row,
    /// Whether the event's id is the row's id, with no `-<hash>` suffix.
    pub has_plain_id: bool,
    pub json: String,
    pub deliver_after: Option<String>,
}

impl Outgoing<'_> {
    /// Returns whether the event's id cannot collide with another row's by chance, because it has the hash suffix or is
    /// a UUID.
    pub fn has_unique_id(&self) -> bool {
        !self.has_plain_id || Uuid::parse_str(&self.row.plain_id()).is_ok()
    }
}

impl Row {
    /// Builds a row by calling `value` with the index of each of the shape's fields.
    pub fn new<E>(shape: &Shape, value: impl Fn(usize) -> Result<Option<Vec<u8>>, E>) -> Result<Self, E> {
        let fields = shape.fields.iter().enumerate().map(|(index, field)| Ok((field.role, value(index)?)));
        Ok(Self { fields: fields.collect::<Result<_, E>>()?, ..Self::default() })
    }

    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.fields.iter().map(|(_, value)| value.as_deref())
    }

    /// Returns a hash of the row's values only. Unlike `version`, it never depends on system columns.
    pub fn content_hash(&self) -> String {
        Origin::of(
            &self
                .fields
                .iter()
                .flat_map(|(role, value)| [role.as_bytes(), value.as_deref().unwrap_or(b"\0")])
                .collect::<Vec<_>>(),
        )
        .hash
    }

    pub fn id(&self) -> &[u8] {
        self.values().next().flatten().unwrap_or_default()
    }

    /// Returns the id as text, or `None` if it is binary. An id of 16 bytes that contains a control character is taken
    /// for a binary UUID, even if it happens to be valid UTF-8.
    pub fn text_id(&self) -> Option<&str> {
        str::from_utf8(self.id()).ok().filter(|id| id.len() != 16 || !id.contains(char::is_control))
    }

    /// Returns the event id without any hash suffix. A binary id of 16 bytes, which is how Hibernate stores a UUID in
    /// MySQL, is formatted as a UUID. Any other binary id is written in hex.
    pub fn plain_id(&self) -> String {
        let binary = || Uuid::from_slice(self.id()).map_or_else(|_| hex::encode(self.id()), |uuid| uuid.to_string());
        self.text_id().map_or_else(binary, str::to_owned)
    }

    pub fn size(&self) -> usize {
        self.values().flatten().map(<[u8]>::len).sum()
    }

    /// Returns the value of the column with this role, or `None` if it is NULL or absent. Fails if the value is too
    /// large or is not UTF-8.
    fn text(&self, role: &str) -> Result<Option<&str>, String> {
        let Some((_, Some(bytes))) = self.fields.iter().find(|(known, _)| *known == role) else { return Ok(None) };
        if bytes.len() > cloudevents::MAX_DATA {
            return Err(format!("{role} is larger than 1 MiB; publish a reference to it instead"));
        }
        str::from_utf8(bytes).map(Some).map_err(|_| format!("{role} is not UTF-8"))
    }

    /// Converts the row to an event and validates it as the API would. The error says why the row can never be
    /// published. `is_id_taken` means that a different event already has the row's id, so the hash suffix is needed.
    pub fn to_event(&self, columns: Columns, namespace: &str, is_id_taken: bool) -> Result<Outgoing<'_>, String> {
        if let Some(reason) = &self.rejection_reason {
            return Err(reason.clone());
        }
        let (data_column, mut event) = match columns {
            Columns::Outboxd => {
                let mut event = json!({"subject": self.text("subject")?, "time": self.text("occurred_at")?});
                add_members(&mut event, extensions(self.text("extensions")?)?);
                ("data", event)
            }
            Columns::Debezium => ("payload", self.debezium_attributes()?),
        };
        let suffix = self.origin.as_ref().filter(|origin| is_id_taken || !origin.tries_plain_id);
        let id = suffix.map_or_else(|| self.plain_id(), |origin| format!("{}-{}", self.plain_id(), origin.hash));
        let source = self.text("source")?.map_or_else(|| format!("/{namespace}"), str::to_owned);
        event["specversion"] = json!("1.0");
        event["id"] = json!(id);
        event["source"] = json!(source);
        event["type"] = json!(self.text("type")?);
        if let Some(origin) = &self.origin {
            event["outboxrow"] = json!(origin.hash);
        }

        let mut json = event.to_string().into_bytes();
        if let Some(data) = self.text(data_column)? {
            let data = crate::text::decode_lossy(data.as_bytes());
            let data: &RawValue =
                serde_json::from_str(&data).map_err(|error| format!("{data_column} is not valid JSON: {error}"))?;
            json = json::with_member(json, "data", data.get().as_bytes());
        }
        let json: Box<RawValue> = serde_json::from_slice(&json).map_err(|error| error.to_string())?;
        cloudevents::structured(namespace, &json).map_err(|refusal| refusal.to_string())?;
        let deliver_after =
            self.text("deliver_after")?.map(|time| cloudevents::parse_time("deliver_after", time)).transpose();
        let deliver_after = deliver_after.map_err(|refusal| refusal.to_string())?.map(|time| time.to_string());
        Ok(Outgoing { row: self, has_plain_id: suffix.is_none(), json: Box::<str>::from(json).into(), deliver_after })
    }

    fn debezium_attributes(&self) -> Result<Value, String> {
        let [kind, key] =
            [self.text("aggregatetype")?, self.text("aggregateid")?].map(|it| it.filter(|it| !it.is_empty()));
        let subject = kind.into_iter().chain(key).map(str::to_owned).reduce(|kind, key| kind + "/" + &key);
        let mut event = json!({"subject": subject, "partitionkey": key, "aggregatetype": kind});
        // `timestamp` and `tracingspancontext` are optional, so an unreadable value is dropped and does not cause the
        // row to be set aside.
        if let Ok(Some(time)) = self.text("timestamp") {
            let from_millis = time.parse().ok().and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
            let time = from_millis.map_or(time.to_owned(), |time| time.to_string());
            event["time"] = json!(cloudevents::parse_time("timestamp", &time).ok());
        }
        if let Ok(Some(context)) = self.text("tracingspancontext") {
            add_members(&mut event, trace_context(context));
        }
        Ok(event)
    }
}

/// Converts a span context, which Debezium writes in the Java properties format, to the extensions `traceparent` and
/// `tracestate`. A context that is not in the W3C format is passed on whole, as `tracingspancontext`.
fn trace_context(properties: &str) -> Map<String, Value> {
    let pairs = properties.lines().filter_map(|line| line.split_once('='));
    let known = pairs.filter(|(name, value)| ["traceparent", "tracestate"].contains(name) && !value.is_empty());
    let mut found: Vec<(&str, String)> = known.map(|(name, value)| (name, value.replace('\\', ""))).collect();
    if found.is_empty() && properties.contains('=') {
        found.push(("tracingspancontext", properties.to_owned()));
    }
    found.into_iter().map(|(name, value)| (name.to_owned(), text::cut(&value, 512).into())).collect()
}

fn add_members(object: &mut Value, members: Map<String, Value>) {
    members.into_iter().for_each(|(name, value)| object[name] = value);
}

/// Parses the `extensions` column, and refuses names that would overwrite the event's own attributes.
fn extensions(json: Option<&str>) -> Result<Map<String, Value>, String> {
    const RESERVED: [&str; 9] =
        ["specversion", "id", "source", "type", "subject", "time", "data", "data_base64", "datacontenttype"];
    let extensions: Option<Map<String, Value>> = serde_json::from_str(json.unwrap_or("null"))
        .map_err(|_| r#"extensions must be a JSON object, such as {"partitionkey": "7"}"#)?;
    let extensions = extensions.unwrap_or_default();
    match RESERVED.iter().find(|name| extensions.contains_key(**name)) {
        Some(name) => Err(format!("the extension name {name:?} is reserved; choose another")),
        None => Ok(extensions),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outgoing(columns: Columns, id: &[u8], values: &[(&'static str, &[u8])]) -> Result<String, String> {
        let others = values.iter().map(|(role, value)| (*role, Some(value.to_vec())));
        let row = Row { fields: [("id", Some(id.to_vec()))].into_iter().chain(others).collect(), ..Row::default() };
        row.to_event(columns, "shop", false).map(|event| event.json)
    }

    #[test]
    fn a_debezium_row_is_keyed_by_its_aggregate() {
        let values: [(_, &[u8]); 4] =
            [("aggregatetype", b"Order"), ("aggregateid", b"7"), ("type", b"Paid"), ("payload", b"1.50")];
        assert_eq!(
            outgoing(Columns::Debezium, &[0xff; 16], &values).unwrap(),
            r#"{"subject":"Order/7","partitionkey":"7","aggregatetype":"Order","specversion":"1.0","#.to_owned()
                + r#""id":"ffffffff-ffff-ffff-ffff-ffffffffffff","source":"/shop","type":"Paid","data":1.50}"#
        );
    }

    #[test]
    fn debeziums_optional_columns_become_the_time_and_the_trace() {
        let event = |role, value: &str| -> Value {
            serde_json::from_str(
                &outgoing(Columns::Debezium, b"1", &[("type", b"t"), (role, value.as_bytes())]).unwrap(),
            )
            .unwrap()
        };
        assert_eq!(event("timestamp", "1700000000500")["time"], "2023-11-14T22:13:20.5Z");
        assert_eq!(event("timestamp", "soon")["time"], Value::Null);
        let traced = event("tracingspancontext", "#Tue Nov 14\r\ntraceparent=00-1-2-01\r\ntracestate=a\\=b\r\n");
        assert_eq!([&traced["traceparent"], &traced["tracestate"]], ["00-1-2-01", "a=b"]);
        assert_eq!(event("tracingspancontext", "uber-trace-id=1")["tracingspancontext"], "uber-trace-id=1");
    }

    #[test]
    fn a_bad_row_has_a_reason() {
        let bad: [(_, &[u8], _); 7] = [
            ("data", br#"1, "type": "other""#, "data is not valid JSON"),
            ("data", b"\"\xe9\"", "data is not UTF-8"),
            ("data", &[b'1'; cloudevents::MAX_DATA + 1], "larger than 1 MiB"),
            ("type", b"outboxd.x", "reserved"),
            ("extensions", br#"{"id": "other"}"#, "reserved"),
            ("extensions", b"[]", "JSON object"),
            ("deliver_after", b"infinity", "RFC 3339"),
        ];
        for (column, value, reason) in bad {
            let error = outgoing(Columns::Outboxd, b"1", &[(column, value), ("type", b"t")]).unwrap_err();
            assert!(error.contains(reason), "{error}");
        }
    }
}
