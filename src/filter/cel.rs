//! Compiles and checks CEL expressions, and evaluates them within a budget of processor time.

use std::{
    collections::HashMap,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering},
    },
};

use cel::{
    Context, Env, ExecutionError, IdedExpr, Value,
    common::{
        ast::{CallExpr, ComprehensionExpr, EntryExpr, Expr, IdedEntryExpr, operators},
        types::CelBool,
        value::{CowVal, Val},
    },
    context::VariableResolver,
};

use crate::{event::data::EvalError, runtime::budget::Budget, text};

const MAX_BYTES: usize = 1024;
const MAX_DEPTH: usize = 64;
/// An internal variable that is true while there is budget left. The `@` keeps users' expressions from naming it.
const WITHIN_BUDGET: &str = "@within_budget";
/// An internal variable that is never bound. An expression reads it to fail once the budget is spent.
const SPENT: &str = "@spent";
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

pub type Variable = Box<dyn Val>;

#[derive(Debug)]
pub struct Expression {
    source: String,
    tree: IdedExpr,
    pub reads_data: bool,
}

impl Expression {
    pub fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_BYTES {
            return Err(format!("it is {} bytes, and the limit is {MAX_BYTES}", source.len()));
        }
        // Parse on a separate thread: the generated parser needs far more than the default stack, and a panic in it
        // must not reach the caller.
        let parse = || {
            ENV.parser().max_recursion_depth(32).parse(source).map_err(|errors| match errors.errors.first() {
                Some(error) => format!("line {}, column {}: {}", error.pos.0, error.pos.1, text::line(&error.msg, 200)),
                None => "it does not parse".to_owned(),
            })
        };
        let mut tree = std::thread::scope(|scope| {
            let parser = std::thread::Builder::new().stack_size(64 << 20).spawn_scoped(scope, parse);
            parser.ok().and_then(|parser| parser.join().ok()).unwrap_or_else(|| Err("it does not parse".to_owned()))
        })?;
        prepare(&mut tree, None, 0)?;
        let reads_data = tree.references().has_variable("data");
        Ok(Self { source: source.to_owned(), tree, reads_data })
    }

    pub fn evaluate(&self, event: &dyn Val, data: Option<&dyn Val>, budget: &Budget) -> Result<bool, EvalError> {
        let scope = Scope { event, data, budget, ran_out: AtomicBool::new(false) };
        let mut context = Context::with_env(ENV.clone());
        context.set_variable_resolver(&scope);
        match context.resolve(&self.tree) {
            _ if scope.ran_out.load(Ordering::Relaxed) => Err(EvalError::TooCostly),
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

/// Validates the syntax tree, refusing deep nesting, unknown variables and nested loops. It also inserts a budget check
/// wherever work can add up. `enclosing` holds the variables of the loop that `node` is in, if any.
fn prepare(node: &mut IdedExpr, enclosing: Option<&[String]>, depth: usize) -> Result<(), String> {
    if depth > MAX_DEPTH {
        return Err(format!("it is nested deeper than {MAX_DEPTH} levels"));
    }
    let children: Vec<&mut IdedExpr> = match &mut node.expr {
        Expr::Ident(name) if !GLOBALS.contains(&name.as_str()) && !enclosing.unwrap_or_default().contains(name) => {
            return Err(format!("{name} is unknown; the variables are event and data"));
        }
        Expr::Comprehension(_) if enclosing.is_some() => {
            return Err("a macro such as exists, all, map or filter cannot stand inside another".to_owned());
        }
        Expr::Comprehension(each) => {
            let bound = [each.iter_var.clone(), each.accu_var.clone(), each.iter_var2.clone().unwrap_or_default()];
            for part in [&mut each.loop_cond, &mut each.loop_step, &mut each.result] {
                prepare(part, Some(&bound), depth + 1)?;
            }
            stop_when_spent(each);
            vec![&mut each.iter_range]
        }
        Expr::Call(call) => call.target.as_deref_mut().into_iter().chain(&mut call.args).collect(),
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Map(map) => map.entries.iter_mut().flat_map(parts_of).collect(),
        Expr::Struct(fields) => fields.entries.iter_mut().flat_map(parts_of).collect(),
        Expr::Select(select) => vec![&mut select.operand],
        Expr::Ident(_) | Expr::Literal(_) | Expr::Unspecified => Vec::new(),
    };
    children.into_iter().try_for_each(|child| prepare(child, enclosing, depth + 1))?;
    // Any value that is large, and so costly to concatenate or copy, is read from a variable, so the budget is checked
    // at those reads. `matches` gets a check too, since a regular expression is costly even on small input.
    let can_cost = match &node.expr {
        Expr::Ident(name) => name == "data" || name == "event" || enclosing.is_some_and(|bound| bound[0] == *name),
        Expr::Call(call) => call.func_name == "matches",
        _ => false,
    };
    if can_cost {
        *node = call(operators::CONDITIONAL, vec![ident(WITHIN_BUDGET), std::mem::take(node), ident(SPENT)]);
    }
    Ok(())
}

fn ident(name: &str) -> IdedExpr {
    IdedExpr { id: 0, expr: Expr::Ident(name.to_owned()) }
}

fn call(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    IdedExpr { id: 0, expr: Expr::Call(CallExpr { func_name: name.to_owned(), target: None, args }) }
}

fn parts_of(entry: &mut IdedEntryExpr) -> Vec<&mut IdedExpr> {
    match &mut entry.expr {
        EntryExpr::MapEntry(entry) => vec![&mut entry.key, &mut entry.value],
        EntryExpr::StructField(field) => vec![&mut field.value],
    }
}

/// Makes a loop stop working once the budget is spent. The library runs `map` and `filter` in linear time only while
/// their condition is a literal and their step has at most one guard, so for those the check goes into that guard.
fn stop_when_spent(each: &mut ComprehensionExpr) {
    let guard =
        |test: &mut IdedExpr| *test = call(operators::LOGICAL_AND, vec![ident(WITHIN_BUDGET), std::mem::take(test)]);

    match (&each.loop_cond.expr, &mut each.loop_step.expr) {
        (Expr::Literal(_), Expr::Call(step)) if step.func_name == operators::CONDITIONAL => guard(&mut step.args[0]),
        (Expr::Literal(_), _) => {
            let (step, unchanged) = (std::mem::take(&mut each.loop_step), ident(&each.accu_var));
            each.loop_step = call(operators::CONDITIONAL, vec![ident(WITHIN_BUDGET), step, unchanged]);
        }
        _ => guard(&mut each.loop_cond),
    }
}

struct Scope<'a> {
    event: &'a dyn Val,
    data: Option<&'a dyn Val>,
    budget: &'a Budget,
    ran_out: AtomicBool,
}

impl VariableResolver for Scope<'_> {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        match variable {
            "event" => Some(CowVal::Borrowed(self.event)),
            "data" => self.data.map(CowVal::Borrowed),
            WITHIN_BUDGET => {
                let ran_out = self.ran_out.load(Ordering::Relaxed) || self.budget.is_spent();
                self.ran_out.store(ran_out, Ordering::Relaxed);
                Some(CowVal::owned(CelBool::from(!ran_out)))
            }
            _ => None,
        }
    }
}

pub fn variable(json: serde_json::Value) -> Result<Variable, EvalError> {
    convert(json).try_into().map_err(|_| EvalError::Unreadable)
}

/// Converts JSON to a CEL value. Whole numbers become `int` if they fit. The library would make them `uint`, and then
/// `data.n + 1` would be a type error.
fn convert(json: serde_json::Value) -> Value {
    use serde_json::Value as Json;
    match json {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(flag),
        Json::Number(number) => (number.as_i64().map(Value::Int))
            .or_else(|| number.as_u64().map(Value::UInt))
            .unwrap_or_else(|| Value::Float(number.as_f64().unwrap_or(f64::NAN))),
        Json::String(text) => text.into(),
        Json::Array(items) => Value::List(Arc::new(items.into_iter().map(convert).collect())),
        Json::Object(members) => {
            members.into_iter().map(|(key, value)| (key, convert(value))).collect::<HashMap<_, _>>().into()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::json;

    use super::*;

    fn evaluate(source: &str, data: serde_json::Value) -> Result<bool, EvalError> {
        let (event, data) = (variable(json!({"type": "order.created"})).unwrap(), variable(data).unwrap());
        Expression::compile(source).unwrap().evaluate(&*event, Some(&*data), &Budget::start(Duration::from_millis(50)))
    }

    #[test]
    fn evaluates_over_event_and_data() {
        let data = json!({"total": 120, "price": 2.5, "items": [{"sku": "a"}, {"sku": "b"}]});
        for source in [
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
            assert!(Expression::compile(&source).unwrap_err().contains(cause), "{source}");
        }
    }

    #[test]
    fn every_kind_of_loop_stops_when_the_budget_is_spent() {
        let data = json!((0..20_000).collect::<Vec<_>>());
        let doubling = format!("['aaaaaaaa']{} == []", ".map(a, a + a + a + a)".repeat(20));
        let sum = |term: &str, terms: usize| format!("({})", vec![term; terms].join("+"));
        let last_step = format!(
            "['aaaaaaaaaaaaaaaa']{}.map(a, {}) == []",
            format!(".map(a, {})", sum("a", 16)).repeat(4),
            sum(&sum(&sum("a", 7), 7), 7)
        );
        let patterns = vec![r"'a'.matches('\\pL{90}')"; 20].join("||");
        for source in [
            &last_step,
            &patterns,
            "data.all(x, !(-1 in data))",
            "data.exists(x, -1 in data) || true",
            "data.exists_one(x, -1 in data)",
            "size(data.map(x, -1 in data)) > 0",
            "size(data.filter(x, -1 in data)) > 0",
            &doubling,
        ] {
            assert_eq!(evaluate(source, data.clone()), Err(EvalError::TooCostly), "{source}");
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
