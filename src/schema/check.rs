//! Checks data against an EventType's JSON Schema, within limits on time, memory and stack.

use std::{
    cell::RefCell,
    panic::{self, AssertUnwindSafe},
    time::Duration,
};

use jsonschema::{Draft, Keyword, PatternOptions, ValidationError, Validator, paths::LocationSegment};
use serde_json::{Map, Value, json};

use crate::{
    event::data,
    resources::{EventTypeSpec, Problem, Reason},
    runtime::budget::Budget,
    text,
};

const MAX_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 64;
const MAX_REFERENCES: usize = 500;
const BUDGET: Duration = Duration::from_millis(500);
const MAX_STACK: usize = 1 << 20;
/// The most references that may be followed while the library collects why each branch of an `anyOf` fails. It keeps
/// all of those errors in memory.
const MAX_GATHERED: usize = 10_000;
/// The stack size of the thread that compiles a schema. It is large because compiling follows references recursively,
/// and unused stack costs no memory.
const COMPILER_STACK: usize = 256 << 20;
/// The custom keyword that is inserted before every reference, so that `RefBudget` runs there.
const BUDGET_KEYWORD: &str = "x-outboxd-budget";

#[derive(Debug)]
pub struct Schema(Validator);

impl Schema {
    /// Compiles the spec's schema, and checks that the spec's example fits it.
    pub fn of(spec: &EventTypeSpec) -> Result<Self, Problem> {
        let invalid = |field: &str, why: String| Reason::InvalidSchema.because(format!("spec.{field} {why}"));
        let schema = Self::compile(spec.schema.clone().unwrap_or(true.into())).map_err(|why| invalid("schema", why))?;
        if let Some(example) = spec.example.as_ref().map(Value::to_string) {
            if example.len() > MAX_BYTES {
                return Err(invalid("example", "is larger than 64 KiB".to_owned()));
            }
            schema
                .check(example.as_bytes())
                .map_err(|why| invalid("example", format!("does not fit the schema: {why}")))?;
        }
        Ok(schema)
    }

    fn compile(mut schema: Value) -> Result<Self, String> {
        let json = schema.to_string();
        if json.len() > MAX_BYTES || data::is_deeper_than(json.as_bytes(), MAX_DEPTH) {
            return Err(format!("is larger than 64 KiB, or deeper than {MAX_DEPTH} levels"));
        }
        let ignores_siblings =
            matches!(Draft::default().detect(&schema), Draft::Draft4 | Draft::Draft6 | Draft::Draft7);
        if add_budget_checks(&mut schema, Place::Schema, ignores_siblings)? > MAX_REFERENCES {
            return Err(format!("has more than {MAX_REFERENCES} references"));
        }
        let build = move || {
            let options = jsonschema::options().offline().should_validate_formats(true);
            let options = options.with_pattern_options(PatternOptions::fancy_regex().backtrack_limit(100_000));
            options.with_keyword(BUDGET_KEYWORD, |_, _, _| Ok(Box::new(RefBudget))).build(&schema).map_err(|error| {
                match error.kind() {
                    jsonschema::error::ValidationErrorKind::Referencing(_) => {
                        format!(
                            "refers to what it does not contain, and nothing is fetched; put it under $defs: {error}"
                        )
                    }
                    _ => format!("is not a JSON Schema: at {}, {error}", path_of(&error)),
                }
            })
        };
        let compiler = std::thread::Builder::new().stack_size(COMPILER_STACK).spawn(build);
        compiler.ok().and_then(|thread| thread.join().ok()).unwrap_or(Err("could not be compiled".to_owned())).map(Self)
    }

    /// Validates JSON data. The error names the path and the rule that failed, and never quotes a value.
    pub fn check(&self, json: &[u8]) -> Result<(), String> {
        let data = data::parse(json).map_err(|error| error.to_string())?;
        METER.set(Some(Meter { budget: Budget::start(BUDGET), stack_start: stack_position(), gathered: 0 }));
        let describe = |error| format!("at {}, {}", path_of(&error), error.masked_with("the value"));
        let verdict = panic::catch_unwind(AssertUnwindSafe(|| self.0.validate(&data).map_err(describe)));
        METER.take();
        let verdict = verdict.map_err(|_| "the schema is too costly for this data; simplify it")?;
        verdict.map_err(|why| text::line(&why, 400))
    }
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

/// How the keys in one part of a schema are to be read.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Schema,
    /// An object such as `properties`, whose keys are names chosen by the user rather than keywords.
    Names,
    Literal,
}

/// Rewrites each `{"$ref": …}` as `{"allOf": [{BUDGET_KEYWORD: true}, {"$ref": …}]}`, and returns the number of
/// references. A few references can take exponential time or overflow the stack, and the library has no limit of its
/// own, so `RefBudget` has to run before each one.
fn add_budget_checks(value: &mut Value, place: Place, ignores_siblings: bool) -> Result<usize, String> {
    let members: &mut Map<String, Value> = match value {
        Value::Array(items) => {
            return items.iter_mut().map(|item| add_budget_checks(item, place, ignores_siblings)).sum();
        }
        Value::Object(members) => members,
        _ => return Ok(0),
    };
    let is_reference = |name: &&str| members.get(*name).is_some_and(Value::is_string);
    let references: Vec<&str> = ["$ref", "$dynamicRef", "$recursiveRef"].into_iter().filter(is_reference).collect();
    if place == Place::Literal && !references.is_empty() {
        return Err("has a reference inside const or enum, which is not supported".to_owned());
    } else if ignores_siblings && references.contains(&"$ref") {
        members.retain(|name, _| ["$ref", "$schema", "$defs", "definitions"].contains(&name.as_str()));
    }
    let mut count = references.len();
    for (name, member) in members.iter_mut() {
        let inner = match (place, name.as_str()) {
            (Place::Literal, _) | (Place::Schema, "const" | "enum") => Place::Literal,
            (Place::Schema, "properties" | "patternProperties" | "dependentSchemas" | "dependencies") => Place::Names,
            (Place::Schema, "$defs" | "definitions") => Place::Names,
            _ => Place::Schema,
        };
        count += add_budget_checks(member, inner, ignores_siblings)?;
    }
    for name in references {
        let Some(target) = members.shift_remove(name) else { continue };
        let all = members.entry("allOf").or_insert(json!([])).as_array_mut().ok_or("has an allOf that is no list")?;
        all.extend([json!({BUDGET_KEYWORD: true}), json!({name: target})]);
    }
    Ok(count)
}

struct Meter {
    budget: Budget,
    stack_start: usize,
    gathered: usize,
}

thread_local! {
    static METER: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

fn stack_position() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// The keyword that aborts validation, by unwinding to `Schema::check`, once a limit of the `Meter` is exceeded.
/// Returning an error would not stop the work, because the library would go on to the next branch.
struct RefBudget;

impl RefBudget {
    fn check_limits(gathered: usize) {
        let is_spent = METER.with_borrow_mut(|meter| {
            meter.as_mut().is_some_and(|meter| {
                meter.gathered += gathered;
                meter.gathered > MAX_GATHERED
                    || meter.budget.is_spent()
                    || meter.stack_start.abs_diff(stack_position()) > MAX_STACK
            })
        });
        if is_spent {
            panic::resume_unwind(Box::new(()));
        }
    }
}

impl<'i> Keyword<'i> for RefBudget {
    fn validate(&self, _: &'i Value) -> Result<(), ValidationError<'i>> {
        Self::check_limits(0);
        Ok(())
    }

    fn is_valid(&self, _: &'i Value) -> bool {
        Self::check_limits(0);
        true
    }

    fn iter_errors(&self, _: &'i Value) -> Box<dyn Iterator<Item = ValidationError<'i>> + 'i> {
        Self::check_limits(1);
        Box::new(std::iter::empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(schema: Value, data: &str) -> Result<(), String> {
        Schema::compile(schema)?.check(data.as_bytes())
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

    #[test]
    fn references_cannot_use_up_the_processor_the_memory_or_the_stack() {
        let chain = |links: usize, link: fn(Value) -> Value, last: Value| {
            let links = (0..links).map(|n| (n.to_string(), link(json!({"$ref": format!("#/$defs/{}", n + 1)}))));
            let mut all: Map<_, _> = links.collect();
            all.insert(all.len().to_string(), last);
            json!({"$ref": "#/$defs/0", "$defs": all})
        };
        let doubling = chain(60, |next| json!({"anyOf": [next, next]}), false.into());
        let quick_to_refuse = chain(15, |next| json!({"anyOf": [next, next]}), false.into());
        let deep =
            chain(490, |next| json!({"allOf": [{"allOf": [{"allOf": [next]}]}]}), json!({"items": {"$ref": "#"}}));
        for (schema, data) in
            [(doubling, "1".to_owned()), (quick_to_refuse, "1".to_owned()), (deep, "[".repeat(128) + &"]".repeat(128))]
        {
            assert_eq!(check(schema, &data).unwrap_err(), "the schema is too costly for this data; simplify it");
        }
    }
}
