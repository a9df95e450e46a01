//! Compiles, checks and evaluates CEL expressions. This runs only in the sandbox.

use std::sync::{Arc, LazyLock};

use cel::{
    Context, Env, ExecutionError, IdedExpr, Value,
    common::{
        ast::{EntryExpr, Expr, IdedEntryExpr},
        value::{CowVal, Val},
    },
    context::VariableResolver,
};

use crate::{event::data::EvalError, text};

const MAX_BYTES: usize = 1024;
const MAX_DEPTH: usize = 64;
const GLOBALS: [&str; 13] = [
    "event",
    "data",
    "bool",
    "bytes",
    "double",
    "int",
    "list",
    "map",
    "null_type",
    "optional",
    "string",
    "type",
    "uint",
];

static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

#[derive(Debug)]
pub struct Expression {
    source: String,
    tree: IdedExpr,
    pub reads_event: bool,
    pub reads_data: bool,
}

impl Expression {
    pub fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_BYTES {
            return Err(format!("it is {} bytes, and the limit is {MAX_BYTES}", source.len()));
        }
        let tree =
            ENV.parser().max_recursion_depth(32).parse(source).map_err(|errors| match errors.errors.first() {
                Some(error) => format!("line {}, column {}: {}", error.pos.0, error.pos.1, text::line(&error.msg, 200)),
                None => "it does not parse".to_owned(),
            })?;
        validate(&tree, None, 0)?;
        let [reads_event, reads_data] = ["event", "data"].map(|name| tree.references().has_variable(name));
        Ok(Self { source: source.to_owned(), tree, reads_event, reads_data })
    }

    pub fn evaluate(&self, event: Option<&dyn Val>, data: Option<&dyn Val>) -> Result<bool, EvalError> {
        let (scope, mut context) = (Scope { event, data }, Context::with_env(ENV.clone()));
        context.set_variable_resolver(&scope);
        match context.resolve(&self.tree) {
            Ok(Value::Bool(matched)) => Ok(matched),
            Ok(other) => Err(EvalError::Cel(format!("the result is a {}, not true or false", other.type_of()))),
            Err(error) => Err(EvalError::Cel(self.describe(&error))),
        }
    }

    /// Describes an error without quoting event data. The library's own messages quote values, which those who can read
    /// the resource's status may not be allowed to see.
    fn describe(&self, error: &ExecutionError) -> String {
        match error {
            ExecutionError::NoSuchKey(key) if self.source.contains(key.as_str()) => {
                format!("no such key: {key}; test for it first with has()")
            }
            ExecutionError::NoSuchKey(_) => "no such key".to_owned(),
            ExecutionError::NoSuchOverload(_) | ExecutionError::UndeclaredReference(_) => error.to_string(),
            ExecutionError::FunctionError { function, .. } => format!("{function}() refused its arguments"),
            ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => "division by zero".to_owned(),
            ExecutionError::IndexOutOfBounds(_) => "an index is out of bounds".to_owned(),
            ExecutionError::Overflow(..) => "a number overflowed".to_owned(),
            _ => "a value is not of the type that the expression expects".to_owned(),
        }
    }
}

/// Refuses deep nesting, unknown variables and nested loops. `enclosing` holds the variables of the loop that `node` is
/// in, if any.
fn validate(node: &IdedExpr, enclosing: Option<&[String]>, depth: usize) -> Result<(), String> {
    if depth > MAX_DEPTH {
        return Err(format!("it is nested deeper than {MAX_DEPTH} levels"));
    }
    let children: Vec<&IdedExpr> = match &node.expr {
        Expr::Ident(name) if !GLOBALS.contains(&name.as_str()) && !enclosing.unwrap_or_default().contains(name) => {
            return Err(format!("{name} is unknown; the variables are event and data"));
        }
        Expr::Comprehension(_) if enclosing.is_some() => {
            return Err("a macro such as exists, all, map or filter cannot stand inside another".to_owned());
        }
        Expr::Comprehension(each) => {
            let bound = [each.iter_var.clone(), each.accu_var.clone(), each.iter_var2.clone().unwrap_or_default()];
            for part in [&each.loop_cond, &each.loop_step, &each.result] {
                validate(part, Some(&bound), depth + 1)?;
            }
            vec![&each.iter_range]
        }
        Expr::Call(call) => call.target.as_deref().into_iter().chain(&call.args).collect(),
        Expr::List(list) => list.elements.iter().collect(),
        Expr::Map(map) => map.entries.iter().flat_map(parts_of).collect(),
        Expr::Struct(fields) => fields.entries.iter().flat_map(parts_of).collect(),
        Expr::Select(select) => vec![&select.operand],
        Expr::Ident(_) | Expr::Literal(_) | Expr::Unspecified => Vec::new(),
    };
    children.into_iter().try_for_each(|child| validate(child, enclosing, depth + 1))
}

fn parts_of(entry: &IdedEntryExpr) -> Vec<&IdedExpr> {
    match &entry.expr {
        EntryExpr::MapEntry(entry) => vec![&entry.key, &entry.value],
        EntryExpr::StructField(field) => vec![&field.value],
    }
}

struct Scope<'a> {
    event: Option<&'a dyn Val>,
    data: Option<&'a dyn Val>,
}

impl VariableResolver for Scope<'_> {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        match variable {
            "event" => self.event.map(CowVal::Borrowed),
            "data" => self.data.map(CowVal::Borrowed),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::filter::cel_value::CelValue;

    fn evaluate(source: &str, data: serde_json::Value) -> Result<bool, EvalError> {
        let [event, data] =
            [json!({"type": "order.created"}), data].map(|json| serde_json::from_value::<CelValue>(json).unwrap().0);
        Expression::compile(source).unwrap().evaluate(Some(&*event), Some(&*data))
    }

    #[test]
    fn evaluates_over_event_and_data() {
        let data = json!({"total": 120, "price": 2.5, "huge": u64::MAX, "debt": -1, "none": null, "is_paid": true,
            "items": [{"sku": "a"}, {"sku": "b"}]});
        for source in [
            "type(data.huge) == uint && data.debt == -1 && data.none == null && data.is_paid",
            "data.total + 1 > 100 && data.price < 3 && event.type.startsWith('order.')",
            "data.items.exists(i, i.sku == 'b') && data.items.all(i, has(i.sku))",
            "data.items.map(i, i.sku).filter(s, s != 'a') == ['b']",
            "data.items.exists_one(i, i.sku.matches('^a$')) && type(data.total) == int",
        ] {
            assert_eq!(evaluate(source, data.clone()), Ok(true), "{source}");
        }
    }

    #[test]
    fn refuses_at_compile_time_what_cannot_work() {
        for (source, cause) in [
            ("data.total >".to_owned(), "line 1, column"),
            ("total > 1".to_owned(), "total is unknown"),
            ("data.a.all(x, x.all(y, y))".to_owned(), "cannot stand inside another"),
            (format!("1{} > 0", "+1".repeat(500)), "Recursion limit"),
            (format!("{}true{}", "(".repeat(500), ")".repeat(500)), ""),
            (format!("'{}' == ''", "é".repeat(600)), "the limit is 1024"),
        ] {
            // The parser needs more stack than a test has. The sandbox gives it as much.
            let compile = || Expression::compile(&source).unwrap_err();
            let error = std::thread::scope(|scope| {
                std::thread::Builder::new().stack_size(32 << 20).spawn_scoped(scope, compile).unwrap().join().unwrap()
            });
            assert!(error.contains(cause), "{source}");
        }
    }

    #[test]
    fn errors_do_not_quote_the_data() {
        for source in ["data.card", "data.card + 1 > 0", "int(data.card) > 0", "data[data.card] == 1", "data.card > 1"]
        {
            let error = evaluate(source, json!({"card": "x4111"})).unwrap_err();
            assert!(!error.to_string().contains("4111"), "{source}: {error}");
        }
        assert!(evaluate("data.nope == 1", json!({})).unwrap_err().to_string().contains("no such key: nope"));
    }
}
