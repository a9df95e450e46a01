//! Decodes JSON that a newer release may have written, and refuses unknown fields, since skipping one would change the
//! meaning.
//!
//! `deny_unknown_fields` would do this, but serde does not support it together with `flatten`.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

/// Decodes `json`, and fails if it has a field that `T` does not know. Such fields are found by serializing the decoded
/// value again and comparing the result with `json`.
///
/// The error completes a sentence such as "the spec …". It names fields, and quotes a value only where serde's own
/// message does.
pub fn decode_strictly<T: Serialize + DeserializeOwned>(json: &Value) -> Result<T, String> {
    let decoded: T = serde_path_to_error::deserialize(json).map_err(|error| format!("cannot be read: {error}"))?;
    let mut missing_pointers = Vec::new();
    find_missing(json, &json!(decoded), "", &mut missing_pointers);
    // A known field can also be missing after the round trip, since it is not serialized while it has its default. To
    // tell the two apart, set the field to a value that no known field accepts: if that decodes, it is unknown.
    let is_unknown = |pointer: &&String| {
        let mut changed = json.clone();
        changed.pointer_mut(pointer).into_iter().for_each(|value| *value = json!([[[0.5]]]));
        T::deserialize(&changed).is_ok()
    };
    match missing_pointers.iter().find(is_unknown) {
        Some(pointer) => {
            Err(format!("has the field {}, which this release does not know", pointer[1..].replace('/', ".")))
        }
        None => Ok(decoded),
    }
}

/// Adds the JSON pointer of each field that `original` has and `round_tripped` lacks.
fn find_missing(original: &Value, round_tripped: &Value, pointer: &str, missing: &mut Vec<String>) {
    match (original, round_tripped) {
        (Value::Object(original), Value::Object(round_tripped)) => {
            for (name, value) in
                original.iter().filter(|(name, value)| !value.is_null() && round_tripped.get(*name) != Some(value))
            {
                let pointer = format!("{pointer}/{}", name.replace('~', "~0").replace('/', "~1"));
                match round_tripped.get(name) {
                    Some(round_tripped) => find_missing(value, round_tripped, &pointer, missing),
                    None => missing.push(pointer),
                }
            }
        }
        (Value::Array(original), Value::Array(round_tripped)) => {
            for (place, (value, round_tripped)) in original.iter().zip(round_tripped).enumerate() {
                find_missing(value, round_tripped, &format!("{pointer}/{place}"), missing);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resources::WebhookSubscriptionSpec;

    #[test]
    fn an_unknown_field_is_named_at_any_depth_and_a_default_is_not() {
        let error = |mut spec: Value| {
            spec["url"] = "https://example.com".into();
            decode_strictly::<WebhookSubscriptionSpec>(&spec).err().unwrap_or_default()
        };
        assert_eq!(error(json!({"headers": [], "dampen": [], "suspend": false, "timeout": "60s", "new": null})), "");
        assert!(error(json!({"compress": false})).contains("the field compress,"));
        assert!(error(json!({"matches": [{}, {"regions": ["eu"]}]})).contains("the field matches.1.regions,"));
        assert!(error(json!({"orderBy": "Customer"})).contains("cannot be read: orderBy"));
    }
}
