//! Evaluates a CRD's CEL rules. The rules are outboxd's own, and run only on values whose sizes the schema has bounded, so
//! they need no sandbox.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Mutex},
};

use cel::{Context, Env, Program};
use serde_json::Value;

use super::fault::{Fault, child};
use crate::runtime::lock;

static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    env.add_extension(cel::extensions::strings).expect("the extension is added once");
    Arc::new(env)
});
static COMPILED: LazyLock<Mutex<HashMap<String, Arc<Program>>>> = LazyLock::new(Mutex::default);

pub fn check(schema: &Value, value: &Value, path: &str, faults: &mut Vec<Fault>) {
    for rule in schema["x-kubernetes-validations"].as_array().into_iter().flatten() {
        if !holds(rule["rule"].as_str().unwrap_or_default(), value) {
            faults.push(Fault::invalid(path, rule["message"].as_str().unwrap_or_default()));
        }
    }
    for (index, item) in value.as_array().filter(|_| schema.get("items").is_some()).into_iter().flatten().enumerate() {
        check(&schema["items"], item, &format!("{path}[{index}]"), faults);
    }
    for (name, field) in value.as_object().into_iter().flatten() {
        if let Some(schema) = schema["properties"].get(name) {
            check(schema, field, &child(path, name), faults);
        } else if let Some(schema) = schema.get("additionalProperties") {
            check(schema, field, &format!("{path}[{name}]"), faults);
        }
    }
}

/// A rule that cannot be evaluated refuses the value, as it does in the API server.
fn holds(rule: &str, value: &Value) -> bool {
    let program = lock(&COMPILED).entry(rule.to_owned()).or_insert_with(|| compile(rule)).clone();
    let mut context = Context::with_env(ENV.clone());
    context.add_variable("self", value).is_ok() && program.execute(&context).is_ok_and(|result| result == true.into())
}

fn compile(rule: &str) -> Arc<Program> {
    // In Go's regular expressions, `\s` is only ASCII white space. In Rust's it is all of Unicode's.
    let rule = rule.replace(r"\\s", r"[\\t\\n\\f\\r ]").replace(r"\\S", r"[^\\t\\n\\f\\r ]");
    Arc::new(ENV.compile(&rule).expect("the CRDs' rules are valid CEL"))
}
