//! A row of an outbox table as an event.

use serde_json::{Map, Value, json, value::RawValue};
use uuid::Uuid;

use super::Columns;
use crate::event::{format, inbound};

/// Its columns as the database would print them, in the order of `Columns::names`.
pub struct Row {
    pub id: Vec<u8>,
    pub others: Vec<Option<Vec<u8>>>,
}

pub struct Outgoing<'a> {
    pub row: &'a Row,
    pub json: String,
    pub deliver_after: Option<String>,
}

impl Row {
    /// None for a binary id.
    pub fn text_id(&self) -> Option<&str> {
        str::from_utf8(&self.id).ok().filter(|id| self.id.len() != 16 || !id.contains(char::is_control))
    }

    /// Hibernate keeps a UUID in MySQL as 16 bytes.
    pub fn event_id(&self) -> String {
        let binary = || Uuid::from_slice(&self.id).map_or_else(|_| hex::encode(&self.id), |uuid| uuid.to_string());
        self.text_id().map_or_else(binary, str::to_owned)
    }

    pub fn size(&self) -> usize {
        self.id.len() + self.others.iter().flatten().map(Vec::len).sum::<usize>()
    }

    /// The error says why the row can never be published.
    pub fn outgoing(&self, columns: Columns, namespace: &str) -> Result<Outgoing<'_>, String> {
        let text = |name: &str| {
            let place = columns.names()[1..].iter().position(|column| *column == name);
            let Some(bytes) = place.and_then(|place| self.others.get(place)?.as_deref()) else { return Ok(None) };
            if bytes.len() > inbound::MAX_DATA {
                return Err(format!("{name} is larger than 1 MiB; publish a reference to it instead"));
            }
            str::from_utf8(bytes).map(Some).map_err(|_| format!("{name} is not UTF-8"))
        };
        let source = text("source")?.map_or_else(|| format!("/{namespace}"), str::to_owned);
        let own = json!({"specversion": "1.0", "id": self.event_id(), "source": source, "type": text("type")?});
        let (data_column, mut event) = match columns {
            Columns::Outboxd => {
                let mut event = json!({"subject": text("subject")?, "time": text("occurred_at")?});
                add(&mut event, extensions(text("extensions")?)?);
                ("data", event)
            }
            Columns::Debezium => {
                let [kind, key] =
                    [text("aggregatetype")?, text("aggregateid")?].map(|it| it.filter(|it| !it.is_empty()));
                let subject = kind.into_iter().chain(key).map(str::to_owned).reduce(|kind, key| kind + "/" + &key);
                ("payload", json!({"subject": subject, "partitionkey": key, "aggregatetype": kind}))
            }
        };
        add(&mut event, own.as_object().cloned().unwrap_or_default());
        let mut json = event.to_string().into_bytes();
        if let Some(data) = text(data_column)? {
            // PostgreSQL prints a bytea so, and no JSON starts so.
            let bytes = data.strip_prefix("\\x").and_then(|digits| hex::decode(digits).ok());
            let bytes = bytes.as_deref().unwrap_or(data.as_bytes());
            let data: &RawValue = serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
                .map_err(|error| format!("{data_column} is not valid JSON: {error}"))?;
            json = format::with_member(json, "data", data.get().as_bytes());
        }
        let json: Box<RawValue> = serde_json::from_slice(&json).map_err(|error| error.to_string())?;
        inbound::structured(namespace, &json).map_err(|refusal| refusal.to_string())?;
        let deliver_after = text("deliver_after")?.map(|time| inbound::parse_time("deliver_after", time)).transpose();
        let deliver_after = deliver_after.map_err(|refusal| refusal.to_string())?.map(|time| time.to_string());
        Ok(Outgoing { row: self, json: Box::<str>::from(json).into(), deliver_after })
    }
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

    fn outgoing(columns: Columns, id: &[u8], values: &[(&str, &[u8])]) -> Result<String, String> {
        let value = |name| values.iter().find(|(column, _)| column == name).map(|(_, value)| value.to_vec());
        let row = Row { id: id.to_vec(), others: columns.names()[1..].iter().map(value).collect() };
        row.outgoing(columns, "shop").map(|event| event.json)
    }

    #[test]
    fn a_debezium_row_is_keyed_by_its_aggregate() {
        let values: [(_, &[u8]); 4] =
            [("aggregatetype", b"Order"), ("aggregateid", b"7"), ("type", b"Paid"), ("payload", br"\x312e3530")];
        assert_eq!(
            outgoing(Columns::Debezium, &[0xff; 16], &values).unwrap(),
            r#"{"subject":"Order/7","partitionkey":"7","aggregatetype":"Order","specversion":"1.0","#.to_owned()
                + r#""id":"ffffffff-ffff-ffff-ffff-ffffffffffff","source":"/shop","type":"Paid","data":1.50}"#
        );
    }

    #[test]
    fn a_bad_row_has_a_reason() {
        let bad: [(_, &[u8], _); 7] = [
            ("data", br#"1, "type": "other""#, "data is not valid JSON"),
            ("data", b"\"\xe9\"", "data is not UTF-8"),
            ("data", &[b'1'; inbound::MAX_DATA + 1], "larger than 1 MiB"),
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
