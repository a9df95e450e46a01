//! Checks data against an EventType's JSON Schema. This runs only in the sandbox.

use jsonschema::{PatternOptions, ValidationError, Validator, error::ValidationErrorKind, paths::LocationSegment};
use serde_json::Value;

use crate::{
    event::data::{self, EvalError},
    resources::EventTypeSpec,
    sandbox::child::{Compiled, Input},
    text,
};

const MAX_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 64;

#[derive(Debug)]
pub struct Schema {
    validator: Validator,
    example: Option<Value>,
}

/// The form in which schemas read an event.
struct Data(Result<Value, EvalError>);

impl Schema {
    /// The error starts with the name of the field at fault.
    pub fn of(spec: &EventTypeSpec) -> Result<Self, String> {
        let validator = compile(spec.schema.as_ref().unwrap_or(&true.into())).map_err(|why| format!("schema {why}"))?;
        Ok(Self { validator, example: spec.example.clone() })
    }
}

impl Compiled for Schema {
    fn run(&self, input: &Input) -> Result<Vec<u8>, String> {
        let data = input.parsed(|event| Data(data::parse(event.json())));
        validate(&self.validator, data.0.as_ref().map_err(ToString::to_string)?).map(|()| Vec::new())
    }

    fn try_out(&self) -> Result<(), String> {
        let Some(example) = &self.example else { return Ok(()) };
        if example.to_string().len() > MAX_BYTES {
            return Err("example is larger than 64 KiB".to_owned());
        }
        validate(&self.validator, example).map_err(|why| format!("example does not fit the schema: {why}"))
    }
}

fn compile(schema: &Value) -> Result<Validator, String> {
    let json = schema.to_string();
    if json.len() > MAX_BYTES || data::is_deeper_than(json.as_bytes(), MAX_DEPTH) {
        return Err(format!("is larger than 64 KiB, or deeper than {MAX_DEPTH} levels"));
    }
    let options = jsonschema::options().offline().should_validate_formats(true);
    let options = options.with_pattern_options(PatternOptions::fancy_regex().backtrack_limit(100_000));
    options.build(schema).map_err(|error| match error.kind() {
        ValidationErrorKind::Referencing(_) => {
            format!("refers to what it does not contain, and nothing is fetched; put it under $defs: {error}")
        }
        _ => format!("is not a JSON Schema: at {}, {error}", path_of(&error)),
    })
}

/// The error names the path and the rule that failed, and never quotes a value.
fn validate(validator: &Validator, data: &Value) -> Result<(), String> {
    let describe = |error| text::line(&format!("at {}, {}", path_of(&error), error.masked_with("the value")), 400);
    validator.validate(data).map_err(describe)
}

fn path_of(error: &ValidationError) -> String {
    let is_plain = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    let segments = error.instance_path().into_iter().map(|segment| match segment {
        LocationSegment::Property(name) if is_plain(&name) => format!(".{}", text::cut(&name, 64)),
        LocationSegment::Property(name) => format!("[{:?}]", text::cut(&name, 64)),
        LocationSegment::Index(index) => format!("[{index}]"),
    });
    format!("${}", segments.collect::<String>())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn check(schema: Value, data: &str) -> Result<(), String> {
        validate(&compile(&schema)?, &data.parse().unwrap())
    }

    #[test]
    fn a_mismatch_names_its_path_and_quotes_no_value() {
        let item = json!({"properties": {"unit price": {"type": "number"}}, "required": ["sku"]});
        let order = json!({"properties": {"items": {"items": {"$ref": "#/$defs/enum"}}}, "$defs": {"enum": item}});
        assert_eq!(check(order.clone(), r#"{"items": [{"sku": 1}]}"#), Ok(()));
        assert_eq!(
            check(order.clone(), r#"{"items": [{"sku": 1}, {"sku": 1, "unit price": "private"}]}"#).unwrap_err(),
            r#"at $.items[1]["unit price"], the value is not of type "number""#
        );
        assert_eq!(check(order, r#"{"items": [{}]}"#).unwrap_err(), r#"at $.items[0], "sku" is a required property"#);
    }

    #[test]
    fn what_stands_beside_a_reference_counts_as_its_draft_says() {
        let schema = |draft| json!({"$schema": draft, "$ref": "#/definitions/any", "type": "string", "definitions": {"any": {}}});
        assert!(check(schema("http://json-schema.org/draft-07/schema#"), "1").is_ok());
        assert!(check(schema("https://json-schema.org/draft/2020-12/schema"), "1").is_err());
    }

    #[test]
    fn a_schema_that_cannot_be_used_says_why() {
        for (schema, cause) in [
            (json!({"$ref": "https://schemas.invalid/order.json"}), "nothing is fetched"),
            (json!({"$ref": "file:///dev/null"}), "nothing is fetched"),
            (json!({"properties": {"a": {"type": "text"}}}), "at $.properties.a.type"),
            (json!({"title": "x".repeat(MAX_BYTES)}), "64 KiB"),
        ] {
            let error = check(schema, "1").unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
