//! A row of an outbox table as an event.

use serde_json::{Map, Value, json, value::RawValue};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::layout::{Columns, Shape};
use crate::{event::json, ingest::cloudevents, text};

#[derive(Default)]
pub struct Row {
    /// Each field's role, and its value as the database would print it. The first is `id`.
    pub fields: Vec<(&'static str, Option<Vec<u8>>)>,
    /// What its driver needs to tell it from another row with its id, and from itself after an update.
    pub version: String,
    /// Set where ids are counted, so that another row may have had the same.
    pub origin: Option<Origin>,
    /// Why its driver knows that it cannot be published.
    pub fault: Option<String>,
}

/// What tells a row from all others with its id. It is the same each time that the row is read.
#[derive(Clone)]
pub struct Origin {
    /// The event carries it as the extension `outboxrow`, by which the API knows a repeat from another row.
    pub hash: String,
    /// Whether the row's id is the event's unless it is taken. Otherwise the event's id is always `<id>-<hash>`.
    pub tries_plain_id: bool,
}

impl Origin {
    pub fn of(parts: &[&[u8]]) -> Self {
        let digest = parts.iter().fold(Sha256::new(), |digest, part| {
            digest.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
        });
        Self { hash: hex::encode(&digest.finalize()[..8]), tries_plain_id: true }
    }
}

pub struct Outgoing<'a> {
    pub row: &'a Row,
    pub has_plain_id: bool,
    pub json: String,
    pub deliver_after: Option<String>,
}

impl Outgoing<'_> {
    /// Whether no other row can have had its id by chance.
    pub fn has_unique_id(&self) -> bool {
        !self.has_plain_id || Uuid::parse_str(&self.row.plain_id()).is_ok()
    }
}

impl Row {
    /// `value` gives each field's, by its place.
    pub fn new<E>(shape: &Shape, value: impl Fn(usize) -> Result<Option<Vec<u8>>, E>) -> Result<Self, E> {
        let fields = shape.fields.iter().enumerate().map(|(place, field)| Ok((field.role, value(place)?)));
        Ok(Self { fields: fields.collect::<Result<_, E>>()?, ..Self::default() })
    }

    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.fields.iter().map(|(_, value)| value.as_deref())
    }

    /// The same for rows that hold the same values.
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

    /// None for a binary id.
    pub fn text_id(&self) -> Option<&str> {
        str::from_utf8(self.id()).ok().filter(|id| id.len() != 16 || !id.contains(char::is_control))
    }

    /// Hibernate keeps a UUID in MySQL as 16 bytes.
    pub fn plain_id(&self) -> String {
        let binary = || Uuid::from_slice(self.id()).map_or_else(|_| hex::encode(self.id()), |uuid| uuid.to_string());
        self.text_id().map_or_else(binary, str::to_owned)
    }

    pub fn size(&self) -> usize {
        self.values().flatten().map(<[u8]>::len).sum()
    }

    fn text(&self, role: &str) -> Result<Option<&str>, String> {
        let Some((_, Some(bytes))) = self.fields.iter().find(|(known, _)| *known == role) else { return Ok(None) };
        if bytes.len() > cloudevents::MAX_DATA {
            return Err(format!("{role} is larger than 1 MiB; publish a reference to it instead"));
        }
        str::from_utf8(bytes).map(Some).map_err(|_| format!("{role} is not UTF-8"))
    }

    /// The error says why the row can never be published. `is_id_taken` says that another event has the row's own id.
    pub fn outgoing(&self, columns: Columns, namespace: &str, is_id_taken: bool) -> Result<Outgoing<'_>, String> {
        self.fault.clone().map_or(Ok(()), Err)?;
        let (data_column, mut event) = match columns {
            Columns::Outboxd => {
                let mut event = json!({"subject": self.text("subject")?, "time": self.text("occurred_at")?});
                add(&mut event, extensions(self.text("extensions")?)?);
                ("data", event)
            }
            Columns::Debezium => ("payload", self.debezium_attributes()?),
        };
        let suffix = self.origin.as_ref().filter(|origin| is_id_taken || !origin.tries_plain_id);
        let id = suffix.map_or_else(|| self.plain_id(), |origin| format!("{}-{}", self.plain_id(), origin.hash));
        let source = self.text("source")?.map_or_else(|| format!("/{namespace}"), str::to_owned);
        let own = json!({"specversion": "1.0", "id": id, "source": source, "type": self.text("type")?});
        add(&mut event, own.as_object().cloned().unwrap_or_default());
        add(&mut event, self.origin.iter().map(|origin| ("outboxrow".to_owned(), json!(origin.hash))).collect());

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
        // These two columns are optional, so a value that cannot be read holds no row back.
        if let Ok(Some(time)) = self.text("timestamp") {
            let from_millis = time.parse().ok().and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
            let time = from_millis.map_or(time.to_owned(), |time| time.to_string());
            event["time"] = json!(cloudevents::parse_time("timestamp", &time).ok());
        }
        if let Ok(Some(context)) = self.text("tracingspancontext") {
            add(&mut event, trace_context(context));
        }
        Ok(event)
    }
}

/// Debezium writes a span's context as Java properties. One that is not the W3C's is passed on whole.
fn trace_context(properties: &str) -> Map<String, Value> {
    let pairs = properties.lines().filter_map(|line| line.split_once('='));
    let known = pairs.filter(|(name, value)| ["traceparent", "tracestate"].contains(name) && !value.is_empty());
    let mut found: Vec<(&str, String)> = known.map(|(name, value)| (name, value.replace('\\', ""))).collect();
    if found.is_empty() && properties.contains('=') {
        found.push(("tracingspancontext", properties.to_owned()));
    }
    found.into_iter().map(|(name, value)| (name.to_owned(), text::cut(&value, 512).into())).collect()
}

fn add(object: &mut Value, members: Map<String, Value>) {
    members.into_iter().for_each(|(name, value)| object[name] = value);
}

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
        row.outgoing(columns, "shop", false).map(|event| event.json)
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
