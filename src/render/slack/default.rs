//! Builds the default Slack message, for a route that has no template.

use serde_json::{Value, json};

use crate::{
    event::{Event, data, envelope_names},
    render::mrkdwn::{cut, escape},
    text,
};

const MAX_FIELDS: usize = 6;
const MAX_FIELDS_IN_NOTIFICATION: usize = 3;
const MAX_VALUE_LENGTH: usize = 300;

/// The parts of an event that the message shows. They are not yet escaped.
struct Summary {
    title: String,
    subject: Option<String>,
    size: Option<String>,
    fields: Vec<(String, String)>,
}

impl Summary {
    fn of(event: &Event) -> Self {
        let mut summary =
            Self { title: title(&event.type_), subject: event.subject.clone(), size: None, fields: Vec::new() };
        match data::parse(event.json()) {
            Ok(Value::Object(mut members)) => {
                if let (Some(Value::String(bucket)), Some(Value::String(key))) =
                    (members.get("bucket"), members.get("key"))
                {
                    summary.subject = Some(format!("{bucket}/{key}"));
                    // DeltaGlider nests the object's details in `payload`, so they are moved to the top level. A bucket
                    // notification's `record` only repeats the top-level details, so it is dropped.
                    if event.extension(envelope_names::EXTENSION).is_some() {
                        members.shift_remove("record");
                        if let Some(Value::Object(mut payload)) = members.shift_remove("payload") {
                            members
                                .extend(payload.shift_remove("content_length").map(|size| ("size".to_owned(), size)));
                            members.extend(payload);
                        }
                    }
                    summary.size = members.get("size").and_then(Value::as_u64).map(human_size);
                    members.retain(|name, _| {
                        !matches!(name.as_str(), "bucket" | "key") && (name != "size" || summary.size.is_none())
                    });
                }
                summary.fields =
                    members.iter().filter_map(|(name, value)| Some((name.clone(), display_value(value)?))).collect();
            }
            Ok(other) => summary.fields.extend(display_value(&other).map(|value| ("data".to_owned(), value))),
            Err(_) => {}
        }
        summary
    }
}

/// Returns the text to show for a value, or None if the value is null or blank.
fn display_value(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()).filter(|text| !text.trim().is_empty()),
        other => Some(other.to_string()),
    }
}

/// Turns an event type into a title. For example, `order.created` becomes "Order created", `s3:ObjectCreated:Put`
/// becomes "S3 object created put", and `com.example.order_created` becomes "Example order created".
fn title(type_: &str) -> String {
    let type_ =
        ["com.", "org.", "io.", "net.", "dev."].iter().find_map(|domain| type_.strip_prefix(domain)).unwrap_or(type_);
    let mut title = String::new();
    let mut previous = ' ';
    for c in type_.chars().map(|c| if ".:_-/".contains(c) { ' ' } else { c }) {
        if c.is_uppercase() && previous.is_lowercase() {
            title.push(' ');
        }
        match c {
            ' ' if previous == ' ' => {}
            _ if title.is_empty() => title.extend(c.to_uppercase()),
            _ => title.extend(c.to_lowercase()),
        }
        previous = c;
    }
    Some(title.trim()).filter(|title| !title.is_empty()).unwrap_or("Event").to_owned()
}

fn human_size(bytes: u64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog(1024);
    match power {
        0 => format!("{bytes} B"),
        _ => format!("{:.1} {}", bytes as f64 / 1024_f64.powi(power as i32), units[power as usize]),
    }
}

/// Returns the text as one escaped line of at most about `max_length` characters. It is shortened before it is escaped,
/// since the data may be a megabyte.
fn escaped_line(text: &str, max_length: usize) -> String {
    cut(&escape(&text::line(text, 4 * max_length)), max_length)
}

pub fn blocks(event: &Event) -> Vec<Value> {
    let Summary { title, subject, size, fields } = Summary::of(event);
    let mrkdwn = |text: String| json!({"type": "mrkdwn", "text": text});
    let mut blocks = vec![json!({"type": "header", "text": {"type": "plain_text", "text": escape(&title)}})];
    if let Some(subject) = subject {
        let size = size.map(|size| format!("  ·  {size}")).unwrap_or_default();
        blocks.push(json!({"type": "section", "text": mrkdwn(format!("{}{size}", inline_code(&subject, 1000)))}));
    }
    let shown = fields.iter().take(MAX_FIELDS).map(|(name, value)| {
        mrkdwn(format!("*{}*\n{}", escaped_line(name, 60), escaped_line(value, MAX_VALUE_LENGTH)))
    });
    if !fields.is_empty() {
        blocks.push(json!({"type": "section", "fields": shown.collect::<Vec<_>>()}));
    }
    let utc = event.occurred_at.strftime("%Y-%m-%d %H:%M:%S UTC");
    let time = match event.occurred_at.as_second() {
        seconds @ 1.. => format!("<!date^{seconds}^{{date_short_pretty}} {{time_secs}}|{utc}>"),
        _ => utc.to_string(),
    };
    let more = Some(fields.len().saturating_sub(MAX_FIELDS))
        .filter(|more| *more > 0)
        .map(|more| format!("  ·  and {more} more in the data"));
    let context = format!(
        "{} from {}  ·  {time}{}",
        inline_code(&event.type_, 256),
        inline_code(&event.source, 256),
        more.unwrap_or_default()
    );
    blocks.push(json!({"type": "context", "elements": [mrkdwn(context)]}));
    blocks
}

/// Formats the text as inline code, so that the `_` and `*` of a name are not read as formatting. Text that has a
/// backtick is left unformatted, since mrkdwn cannot escape one.
fn inline_code(text: &str, max_length: usize) -> String {
    let text = escaped_line(text, max_length);
    if text.contains('`') { text } else { format!("`{text}`") }
}

/// Returns the message's `text`, which Slack shows in notifications.
pub fn text(event: &Event) -> String {
    let Summary { title, subject, size, fields } = Summary::of(event);
    let fields = fields
        .iter()
        .take(MAX_FIELDS_IN_NOTIFICATION)
        .map(|(name, value)| format!("{} {}", escaped_line(name, 30), escaped_line(value, 60)));
    let details = size.into_iter().chain(fields).collect::<Vec<_>>().join(", ");
    match (escape(&title), subject.map(|subject| escaped_line(&subject, 200))) {
        (title, None) if details.is_empty() => title,
        (title, None) => format!("{title}: {details}"),
        (title, Some(subject)) if details.is_empty() => format!("{title}: {subject}"),
        (title, Some(subject)) => format!("{title}: {subject} ({details})"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_reads_as_a_title() {
        let titles = ["order.created", "s3:ObjectCreated:Put", "com.docstore.commit_created", "..."].map(title);
        assert_eq!(titles, ["Order created", "S3 object created put", "Docstore commit created", "Event"]);
    }

    #[test]
    fn an_order_shows_its_subject_fields_source_and_local_time() {
        let mut event =
            Event::sample("order.created", r#"{"total": 12.5, "note": null, "who": "A & B"}"#).about("orders/7");
        event.occurred_at = jiff::Timestamp::from_second(1_700_000_000).unwrap();
        let context = "`order.created` from `/shop`  ·  <!date^1700000000^{date_short_pretty} {time_secs}|2023-11-14 22:13:20 UTC>";
        let expected = json!([
            {"type": "header", "text": {"type": "plain_text", "text": "Order created"}},
            {"type": "section", "text": {"type": "mrkdwn", "text": "`orders/7`"}},
            {"type": "section", "fields": [{"type": "mrkdwn", "text": "*total*\n12.5"}, {"type": "mrkdwn", "text": "*who*\nA &amp; B"}]},
            {"type": "context", "elements": [{"type": "mrkdwn", "text": context}]},
        ]);
        assert_eq!(Value::from(blocks(&event)), expected);
        assert_eq!(text(&event), "Order created: orders/7 (total 12.5, who A &amp; B)");
    }

    #[test]
    fn an_object_shows_its_place_and_its_size_in_human_units() {
        let event = Event::sample("ObjectCreated", r#"{"bucket": "releases", "key": "v1/app.zip", "size": 1572864}"#);
        assert_eq!(text(&event), "Object created: releases/v1/app.zip (1.5 MiB)");
        let data = r#"{"bucket": "b", "key": "k", "payload": {"content_length": 2048, "storage_type": "delta"}}"#;
        let mut enveloped = Event::sample("ObjectCreated", data);
        enveloped.extensions.insert(envelope_names::EXTENSION.into(), envelope_names::DELTAGLIDER.into());
        assert_eq!(text(&enveloped), "Object created: b/k (2.0 KiB, storage_type delta)");
        assert_eq!([0, 1023, 1024, u64::MAX].map(human_size), ["0 B", "1023 B", "1.0 KiB", "16.0 EiB"]);
    }
}
