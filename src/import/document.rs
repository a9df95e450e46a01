//! Parses YAML or JSON into a tree. Every YAML scalar but null is kept as a string, so that a secret such as `0123` or
//! `1e5` is not changed by being read as a number.

use std::collections::HashMap;

use serde_json::{Map, Value};
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

use super::Result;

const MAX_FILE: usize = 64 << 20;
const MAX_DEPTH: usize = 100;
/// The most bytes that YAML anchors and aliases may copy. A few lines of nested aliases can expand to gigabytes.
const MAX_COPIED: usize = 16 << 20;

/// Parses a file into its documents. A file that has none is an error.
pub fn parse(text: &str) -> Result<Vec<Value>> {
    if text.len() > MAX_FILE {
        return Err("the file is larger than 64 MiB; split it".to_owned());
    }
    let json: std::result::Result<Vec<Value>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
    if let Some(cause) = json.as_ref().err().and_then(|error| name_other_format(text, error)) {
        return Err(cause);
    }
    let mut documents = json.or_else(|as_json| {
        parse_yaml(text).map_err(|as_yaml| match text.trim_start().starts_with(['{', '[']) {
            true => format!("the file is not valid JSON: {as_json}"),
            false => format!("the file is not valid YAML: {as_yaml}"),
        })
    })?;
    documents.retain(|document| !document.is_null());
    Some(documents).filter(|documents| !documents.is_empty()).ok_or_else(|| "the file is empty".to_owned())
}

/// Names two formats that people export, and that a YAML parser would misread or blame on something else. `as_json` is the
/// error from reading the text as JSON.
fn name_other_format(text: &str, as_json: &serde_json::Error) -> Option<String> {
    let line = text.lines().nth(as_json.line().saturating_sub(1)).unwrap_or_default();
    let at_error = line.get(as_json.column().saturating_sub(1)..).unwrap_or_default();
    if at_error.starts_with("//") || at_error.starts_with("/*") {
        return Some(format!(
            "the file is JSON with a comment at line {}, and JSON allows none; remove it",
            as_json.line()
        ));
    }
    let is_name = |cell: &str| {
        let name = cell.trim().trim_matches('"');
        name.starts_with(char::is_alphabetic) && name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | ' '))
    };
    let is_header = |line: &str| line.split([',', ';', '\t', '|']).filter(|cell| is_name(cell)).count() >= 2;
    // A title or blank lines may stand above the header. Before any such line, JSON or YAML would have had one of these signs.
    let mut head =
        text.lines().take(10).take_while(|line| !line.contains([':', '{', '[', '#']) && !line.starts_with('-'));
    head.any(is_header).then(|| {
        "the file is a table, such as CSV; export the rows as JSON instead, as in SELECT json_agg(t) FROM the_table t".to_owned()
    })
}

/// A parsed value, with its approximate size in bytes (`weight`) and its depth of nesting (`height`).
#[derive(Clone, Default)]
struct Node {
    value: Value,
    weight: usize,
    height: usize,
}

/// A list or a mapping whose end the parser has not reached yet.
struct Open {
    is_mapping: bool,
    anchor: usize,
    children: Vec<Node>,
}

fn parse_yaml(text: &str) -> Result<Vec<Value>> {
    let (mut documents, mut open, mut anchors) = (Vec::new(), Vec::<Open>::new(), HashMap::<usize, Node>::new());
    let mut copied = 0;
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| error.to_string())?;
        let here = |what: &str| format!("{what} at line {}", span.start.line());
        let (node, anchor) = match event {
            Event::Scalar(text, style, anchor, _) => {
                let is_null = style == ScalarStyle::Plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let (weight, value) = (64 + text.len(), if is_null { Value::Null } else { text.into() });
                (Node { value, weight, height: 0 }, anchor)
            }
            Event::Alias(anchor) => {
                let node = anchors.get(&anchor).ok_or_else(|| here("an alias is inside its own anchor"))?;
                copied += node.weight;
                (node.clone(), 0)
            }
            Event::SequenceStart(_, anchor, _) | Event::MappingStart(_, anchor, _) => {
                open.push(Open { is_mapping: matches!(event, Event::MappingStart(..)), anchor, children: Vec::new() });
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { is_mapping, anchor, children }) = open.pop() else { continue };
                let weight = 64 + children.iter().map(|child| child.weight).sum::<usize>();
                let height = 1 + children.iter().map(|child| child.height).max().unwrap_or_default();
                let values = children.into_iter().map(|child| child.value);
                let value = if is_mapping { mapping(values).map_err(|why| here(&why))? } else { values.collect() };
                (Node { value, weight, height }, anchor)
            }
            _ => continue,
        };
        if anchor > 0 {
            copied += node.weight;
            anchors.insert(anchor, node.clone());
        }
        if copied > MAX_COPIED || node.height > MAX_DEPTH {
            return Err(here(&format!(
                "it is deeper than {MAX_DEPTH} levels, or its aliases stand for more than 16 MiB,"
            )));
        }
        match open.last_mut() {
            Some(parent) => parent.children.push(node),
            None => documents.push(node.value),
        }
    }
    Ok(documents)
}

/// Builds a mapping from `children`, in which keys and values alternate. The mapping's own keys take precedence over
/// those that `<<` merges in, and earlier merges over later ones.
fn mapping(mut children: impl Iterator<Item = Value>) -> Result<Value> {
    let (mut own, mut merged) = (Map::new(), Vec::new());
    while let (Some(key), Some(value)) = (children.next(), children.next()) {
        match (key.as_str().map_or_else(|| key.to_string(), str::to_owned), value) {
            (key, Value::Array(sources)) if key == "<<" => merged.extend(sources),
            (key, source) if key == "<<" => merged.push(source),
            (key, _) if own.contains_key(&key) => {
                return Err(format!("the key {key:?} is twice in the mapping that ends"));
            }
            (key, value) => _ = own.insert(key, value),
        }
    }
    for source in merged {
        let Value::Object(source) = source else { return Err("<< needs a mapping, in the one that ends".to_owned()) };
        source.into_iter().for_each(|(key, value)| _ = own.entry(key).or_insert(value));
    }
    Ok(own.into())
}

/// Collects every value of `key` at any depth, each with its path. This finds a section that is nested in Helm values,
/// or in a file embedded in a ConfigMap.
pub fn find(value: &Value, path: &str, key: &str, found: &mut Vec<(String, Value)>) {
    match value {
        Value::Object(members) => members.iter().for_each(|(name, member)| match name == key {
            true => found.push((join(path, name), member.clone())),
            false => find(member, &join(path, name), key, found),
        }),
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(index, item)| find(item, &format!("{path}[{index}]"), key, found))
        }
        // A string may be an embedded file, but files embedded in that one are not searched. A colon in the path shows
        // that the search is already inside an embedded file.
        Value::String(file) if file.contains('\n') && file.contains(key) && !path.contains(':') => {
            parse(file).iter().flatten().for_each(|inner| find(inner, &format!("{path}:"), key, found));
        }
        _ => {}
    }
}

pub fn join(path: &str, key: &str) -> String {
    if path.is_empty() || path.ends_with(':') { format!("{path}{key}") } else { format!("{path}.{key}") }
}
