//! Applies a CRD's OpenAPI schema to a value as the API server does: fills in defaults, and finds the faults.
//!
//! It knows only the keywords that outboxd's CRDs use, and a test fails if they begin to use another.

use serde_json::{Map, Value};

use super::fault::{Fault, child};

pub fn check(schema: &Value, value: &mut Value, path: &str, faults: &mut Vec<Fault>) {
    // YAML's `5.0` reaches the API server as `5`.
    if let Some(number) = value.as_f64().filter(|number| value.is_f64() && number.fract() == 0.0 && number.abs() < 1e15)
    {
        *value = (number as i64).into();
    }
    let allowed =
        if schema["x-kubernetes-int-or-string"] == true { Some("integer,string") } else { schema["type"].as_str() };
    let actual = type_of(value);
    let wrong_type = allowed.filter(|allowed| !allowed.split(',').any(|name| name == actual));
    if let Some(allowed) = wrong_type {
        let message = format!("Invalid value: {actual:?}: {path} in body must be of type {allowed}: {actual:?}");
        faults.push(Fault::structural(path, message));
    }
    if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.contains(value)) {
        let choices: Vec<String> = choices.iter().map(|it| format!("{:?}", it.as_str().unwrap_or("null"))).collect();
        let given = crate::text::line(&value.to_string(), 100);
        faults.push(Fault::structural(
            path,
            format!("Unsupported value: {given}: supported values: {}", choices.join(", ")),
        ));
    }
    match value {
        _ if wrong_type.is_some() => {}
        Value::String(text) => faults.extend(check_text(schema, text, path)),
        Value::Number(number) => faults.extend(check_number(schema, number.as_f64().unwrap_or_default(), path)),
        _ if schema["x-kubernetes-preserve-unknown-fields"] == true => {}
        Value::Array(items) => {
            faults.extend(check_count(&schema["maxItems"], items.len(), path));
            for (index, item) in items.iter_mut().enumerate() {
                check(&schema["items"], item, &format!("{path}[{index}]"), faults);
            }
        }
        Value::Object(fields) => check_object(schema, fields, path, faults),
        Value::Null | Value::Bool(_) => {}
    }
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_i64() => "integer",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// The API server reports only the first of these faults.
fn check_text(schema: &Value, text: &str, path: &str) -> Option<Fault> {
    let length = text.chars().count() as u64;
    if let Some(most) = schema["maxLength"].as_u64().filter(|most| length > *most) {
        return Some(Fault::structural(path, format!("Too long: may not be more than {most} bytes")));
    } else if let Some(least) = schema["minLength"].as_u64().filter(|least| length < *least) {
        return Some(Fault::invalid(path, &format!("{path} in body should be at least {least} chars long")));
    }
    let pattern = schema["pattern"].as_str().filter(|it| regex::Regex::new(it).is_ok_and(|it| !it.is_match(text)))?;
    Some(Fault::invalid(path, &format!("{path} in body should match '{pattern}'")))
}

fn check_number(schema: &Value, number: f64, path: &str) -> Option<Fault> {
    let below = schema["minimum"].as_f64().filter(|least| number < *least).map(|least| ("greater", least));
    let above = schema["maximum"].as_f64().filter(|most| number > *most).map(|most| ("less", most));
    let (side, limit) = below.or(above)?;
    Some(Fault::invalid(path, &format!("{number}: {path} in body should be {side} than or equal to {limit}")))
}

fn check_count(most: &Value, count: usize, path: &str) -> Option<Fault> {
    let most = most.as_u64().filter(|most| count as u64 > *most)?;
    Some(Fault::structural(path, format!("Too many: {count}: must have at most {most} items")))
}

fn check_object(schema: &Value, fields: &mut Map<String, Value>, path: &str, faults: &mut Vec<Fault>) {
    let properties = || schema["properties"].as_object().into_iter().flatten();
    fields.retain(|name, value| {
        let is_known = schema_of_field(schema, name).is_some();
        if !is_known {
            faults.push(Fault::unknown_field(path, name, properties().map(|(name, _)| name.as_str())));
        }
        is_known && !value.is_null()
    });
    for (name, default) in properties().filter_map(|(name, property)| Some((name, property.get("default")?))) {
        fields.entry(name).or_insert_with(|| default.clone());
    }
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let missing = required.filter(|name| !fields.contains_key(*name));
    faults.extend(missing.map(|name| Fault::structural(&child(path, name), "Required value".to_owned())));
    faults.extend(check_count(&schema["maxProperties"], fields.len(), path));
    for (name, value) in fields {
        check(schema_of_field(schema, name).unwrap_or_default(), value, &child(path, name), faults);
    }
}

fn schema_of_field<'a>(schema: &'a Value, name: &str) -> Option<&'a Value> {
    schema["properties"].get(name).or(schema.get("additionalProperties"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `format` only ever says how many bits an integer has, and every integer has a narrower range as well.
    const KNOWN: &str = "type enum default required properties additionalProperties items minimum maximum minLength maxLength \
        pattern maxItems maxProperties nullable description format x-kubernetes-validations x-kubernetes-int-or-string \
        x-kubernetes-preserve-unknown-fields";

    fn assert_known(schema: &Value) {
        for keyword in schema.as_object().unwrap().keys() {
            assert!(KNOWN.split(' ').any(|known| known == keyword), "teach this file the keyword {keyword}");
        }
        let properties = schema["properties"].as_object().into_iter().flat_map(Map::values);
        properties.chain(schema.get("items")).chain(schema.get("additionalProperties")).for_each(assert_known);
    }

    #[test]
    fn the_specs_use_only_keywords_that_are_checked() {
        crate::check::SCHEMAS.iter().for_each(|(_, root)| assert_known(&root["properties"]["spec"]));
    }
}
