//! Renders users' templates, escaping each value so that it cannot change the structure around it. This runs only
//! in the sandbox.

use std::{cell::Cell, collections::BTreeMap, io};

use minijinja::{AutoEscape, Environment, ErrorKind, UndefinedBehavior, Value, context, value::Serde};
use serde::{Deserialize, Serialize, de::IgnoredAny};

use super::{batch, mrkdwn};
use crate::{
    event::{
        Event,
        data::{self, EvalError, JsonLexer},
    },
    sandbox::child::{Compiled, Input},
    text,
};

/// The engine's limit on work per render. An instruction costs one unit of fuel, and so do about 64 bytes. It stops
/// most runaway templates at their line, which is cheaper and clearer than the sandbox's limits.
const FUEL: u64 = 500_000;
pub const MAX_OUTPUT: usize = 2 << 20;
const NAME: &str = "template";

thread_local! {
    /// Passes the value being written from the engine's formatter to `Output`. Escaping needs both the value and the
    /// text before it, but the formatter cannot see that text, and `Output` alone cannot tell a value from the
    /// template's literal text.
    static WRITING: Cell<Option<Value>> = const { Cell::new(None) };
}

/// Why a template could not be compiled or rendered. The messages never quote event data, since they end up in the
/// resource's status.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TemplateError {
    #[error("line {line}: {cause}")]
    Engine { line: usize, cause: String },
    #[error("{0}")]
    Data(#[from] EvalError),
    #[error("the output is larger than 2 MiB")]
    TooLarge,
    #[error("the output is not JSON, from its line {line}, column {column}")]
    NotJson { line: usize, column: usize },
    #[error(r#"the output must be an array of blocks, each with a "type""#)]
    NotBlocks,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Escape {
    /// Inside a JSON string, a value is escaped as part of that string. Outside one, it becomes one JSON value.
    Json,
    /// Slack's markup.
    Mrkdwn,
    /// JSON for Slack. A value is always text, so that data cannot add an element that mentions someone.
    Blocks,
    Markup,
    Form,
    None,
}

impl Escape {
    pub fn for_content_type(content_type: &str) -> Self {
        match crate::event::essence_of(content_type).as_str() {
            json if json.contains("json") => Self::Json,
            markup if markup.ends_with("xml") || markup.ends_with("html") => Self::Markup,
            "application/x-www-form-urlencoded" => Self::Form,
            _ => Self::None,
        }
    }
}

/// What a template can read beside its event.
#[derive(Default, Serialize, Deserialize)]
pub struct Variables {
    /// Whether it gets `events` in place of `event` and `data`. Its input is then what `batch::pack` makes.
    pub is_batch: bool,
    pub secrets: BTreeMap<String, String>,
}

impl Variables {
    /// Says what is wrong with reading a variable, given as a dotted path, unless it exists.
    fn why_unknown(&self, path: &str) -> Option<String> {
        let mut parts = path.split('.');
        match (parts.next().unwrap_or_default(), parts.next(), self.is_batch) {
            ("secrets", Some(name), _) if !self.secrets.contains_key(name) => {
                Some(format!("secrets.{name} is unknown; add it to template.secrets"))
            }
            ("secrets", ..) if !self.secrets.is_empty() => None,
            ("events", _, true) | ("event" | "data", _, false) => None,
            ("events", _, false) => Some("events is unknown; use event or data, or set batch".to_owned()),
            (name, _, true) => {
                Some(format!("{name} is unknown; with batch, loop over events, and read the data of each"))
            }
            (name, _, false) => Some(format!("{name} is unknown; use event or data")),
        }
    }
}

pub struct Template {
    engine: Environment<'static>,
    escape: Escape,
    secrets: Value,
    is_batch: bool,
    /// These two go by the source's text, because the engine's list of variables lacks those that are only sliced.
    may_read_event: bool,
    may_read_data: bool,
    /// Whether data that cannot be parsed is an error.
    surely_reads_data: bool,
    has_statements: bool,
}

/// The forms in which templates read an event.
struct Attributes(Value);
struct Data(Result<Value, EvalError>);
struct Events(Result<Value, EvalError>);

impl Template {
    pub fn compile(source: &str, escape: Escape) -> Result<Self, TemplateError> {
        Self::with_variables(source, escape, Variables::default())
    }

    pub fn with_variables(source: &str, escape: Escape, variables: Variables) -> Result<Self, TemplateError> {
        let mut engine = Environment::new();
        engine.set_fuel(Some(FUEL));
        engine.set_undefined_behavior(UndefinedBehavior::Chainable);
        engine.set_auto_escape_callback(|_| AutoEscape::None);
        engine.set_formatter(|output, _, value| {
            WRITING.set(Some(value.clone()));
            let written = output.write_str(&plain(value));
            WRITING.take();
            Ok(written?)
        });
        engine.add_template_owned(NAME, source.to_owned()).map_err(|error| engine_error(&error))?;

        let template = engine.get_template(NAME).map_err(|error| engine_error(&error))?;
        let names = template.undeclared_variables(false);
        let of_secrets = template.undeclared_variables(true).into_iter().filter(|path| path.starts_with("secrets."));
        for path in of_secrets.filter(|_| names.contains("secrets")).chain(names.iter().cloned()) {
            if let Some(cause) = variables.why_unknown(&path).filter(|_| !engine.globals().any(|(it, _)| it == path)) {
                let line = source.lines().position(|line| line.contains(&path)).unwrap_or_default() + 1;
                return Err(TemplateError::Engine { line, cause });
            }
        }
        Ok(Self {
            engine,
            escape,
            secrets: Value::from(Serde(&variables.secrets)),
            is_batch: variables.is_batch,
            may_read_event: source.contains("event"),
            may_read_data: source.contains("data"),
            surely_reads_data: names.contains("data"),
            has_statements: source.contains("{%"),
        })
    }

    /// Renders an empty event, to find the mistakes that compiling does not.
    pub fn try_sample(&self) -> Result<(), TemplateError> {
        // The engine reports a misspelt filter only when it executes it. Errors that are not about the source are
        // ignored, since the empty sample may have caused them.
        let sample = Input::new(if self.is_batch { batch::pack(&[&Event::default()]) } else { Event::default() });
        let data = if self.is_batch {
            events_of(&sample.event)?
        } else {
            context! {}
        };
        match self.execute(&sample, data, &mut Output::new(self.escape)) {
            Err(error) if is_about_the_source(&error) => return Err(engine_error(&error)),
            _ => {}
        }
        // Without `{% … %}` statements, the output's structure does not depend on the event. So if the sample gives
        // invalid JSON, every event will.
        match (!self.has_statements).then(|| self.render(&sample)) {
            Some(Err(error @ TemplateError::NotJson { .. })) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn render(&self, input: &Input) -> Result<Vec<u8>, TemplateError> {
        let parse = || input.parsed(|event| Data(data::parse(event.json()))).0.clone();
        let data = match (self.is_batch, self.may_read_data) {
            (true, _) => input.parsed(|packed| Events(events_of(packed))).0.clone()?,
            (false, true) => {
                parse().or_else(|error| if self.surely_reads_data { Err(error) } else { Ok(Value::UNDEFINED) })?
            }
            (false, false) => Value::UNDEFINED,
        };
        let mut output = Output::new(self.escape);
        let ran = self.execute(input, data, &mut output);
        if output.bytes.len() > MAX_OUTPUT {
            return Err(TemplateError::TooLarge);
        }
        // A filter's name can come from a value, as in `map(secrets.key)`, and the error's detail would quote it.
        ran.map_err(|error| match self.secrets.len() {
            Some(0) => engine_error(&error),
            _ => engine_error_without_detail(&error),
        })?;
        if matches!(self.escape, Escape::Json | Escape::Blocks) {
            // Reads a series of values, so that JSON Lines pass too.
            let mut values = serde_json::Deserializer::from_slice(&output.bytes).into_iter::<IgnoredAny>();
            if let Some(error) = values.find_map(Result::err) {
                return Err(TemplateError::NotJson { line: error.line(), column: error.column() });
            }
        }
        Ok(output.bytes)
    }

    /// `data` is the event's data, or for a batch the list of events.
    fn execute(&self, input: &Input, data: Value, output: &mut Output) -> Result<(), minijinja::Error> {
        let attributes = || input.parsed(|event| Attributes(Value::from(Serde(event.attributes())))).0.clone();
        let event = if self.may_read_event { attributes() } else { Value::UNDEFINED };
        let secrets = self.secrets.clone();
        let variables = if self.is_batch {
            context! { events => data, secrets }
        } else {
            context! { event, data, secrets }
        };
        self.engine.get_template(NAME)?.render_captured_to(variables, output).map(drop)
    }
}

impl Compiled for Template {
    fn run(&self, input: &Input) -> Result<Vec<u8>, String> {
        self.render(input).map_err(|error| error.to_string())
    }

    fn try_out(&self) -> Result<(), String> {
        self.try_sample().map_err(|error| error.to_string())
    }
}

fn is_about_the_source(error: &minijinja::Error) -> bool {
    use ErrorKind::{BadEscape, SyntaxError, UnknownFilter, UnknownTest};
    matches!(error.kind(), SyntaxError | BadEscape | UnknownFilter | UnknownTest)
}

fn engine_error(error: &minijinja::Error) -> TemplateError {
    match error.detail().filter(|_| is_about_the_source(error)) {
        Some(detail) => TemplateError::Engine { line: error.line().unwrap_or(1), cause: text::line(detail, 200) },
        None => engine_error_without_detail(error),
    }
}

fn engine_error_without_detail(error: &minijinja::Error) -> TemplateError {
    let cause = match error.kind() {
        ErrorKind::OutOfFuel => "the template does too much work; simplify it".to_owned(),
        kind => kind.to_string(),
    };
    TemplateError::Engine { line: error.line().unwrap_or(1), cause }
}

/// Returns the list of packed events, each as its attributes and `data`.
fn events_of(packed: &Event) -> Result<Value, EvalError> {
    let events = batch::unpack(packed).map(|(attributes, data)| {
        let mut event: BTreeMap<String, Value> = data::parse(attributes)?;
        event.insert("data".to_owned(), data::parse(data)?);
        Ok(Value::from(event))
    });
    events.collect::<Result<Vec<Value>, _>>().map(Value::from)
}

/// A value as text: a string as it is, nothing for what is missing, and JSON for the rest.
fn plain(value: &Value) -> String {
    match value.as_str() {
        Some(text) => text.to_owned(),
        None if value.is_undefined() || value.is_none() => String::new(),
        None => serde_json::to_string(value).unwrap_or_default(),
    }
}

struct Output {
    escape: Escape,
    lexer: JsonLexer,
    bytes: Vec<u8>,
}

impl Output {
    fn new(escape: Escape) -> Self {
        Self { escape, lexer: JsonLexer::Outside, bytes: Vec::new() }
    }

    fn escaped(&self, value: &Value, text: &str) -> io::Result<String> {
        let string_part = |text: &str| serde_json::to_string(text).map(|quoted| quoted[1..quoted.len() - 1].to_owned());
        // The output of `tojson` is recognised by being marked safe and parsing as exactly one JSON value. Such a value
        // cannot change the JSON around it.
        let is_json = || value.is_safe() && serde_json::from_str::<IgnoredAny>(text).is_ok();
        Ok(match (self.escape, self.lexer) {
            (Escape::Json | Escape::Blocks, JsonLexer::AfterBackslash) => return Err(io::ErrorKind::InvalidData.into()),
            (Escape::Json, JsonLexer::InString) => string_part(text)?,
            (Escape::Json, JsonLexer::Outside) if is_json() => text.to_owned(),
            (Escape::Json, JsonLexer::Outside) => serde_json::to_string(value)?,
            (Escape::Mrkdwn, _) => mrkdwn::escape_after(&self.bytes, text),
            (Escape::Blocks, JsonLexer::InString) => string_part(&mrkdwn::escape_after(&self.bytes, text))?,
            (Escape::Blocks, JsonLexer::Outside) => {
                let decoded = serde_json::from_str::<Value>(text).ok().filter(|_| is_json());
                serde_json::to_string(&mrkdwn::escape(&decoded.as_ref().map_or(text.to_owned(), plain)))?
            }
            (Escape::Markup, _) => text::escape_markup(text),
            (Escape::Form, _) => url::form_urlencoded::byte_serialize(text.as_bytes()).collect(),
            (Escape::None, _) => text.to_owned(),
        })
    }
}

impl io::Write for &mut Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    /// This overrides the default, which skips an empty write. An empty value must still become `""` or `null`.
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        match WRITING.take() {
            Some(value) => self.bytes.extend(self.escaped(&value, &String::from_utf8_lossy(bytes))?.bytes()),
            None => {
                self.lexer = bytes.iter().fold(self.lexer, |lexer, byte| lexer.after(*byte));
                self.bytes.extend(bytes);
            }
        }
        if self.bytes.len() > MAX_OUTPUT { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn render(source: &str, escape: Escape, data: serde_json::Value) -> Result<String, TemplateError> {
        let body = Template::compile(source, escape)?
            .render(&Input::new(Event::sample("order.created", &data.to_string())))?;
        Ok(String::from_utf8(body).unwrap())
    }

    #[test]
    fn a_variable_that_is_only_sliced_is_there() {
        let body = render("{{ data.name[:2] }} {{ (event.type ~ 1)[6:] }}", Escape::None, json!({"name": "Ann"}));
        assert_eq!(body.unwrap(), "An created1");
    }

    #[test]
    fn json_values_keep_their_types_outside_strings() {
        let source = r#"[{{ data.n }}, {{ data.s }}, {{ data.e }}, {{ data.no.such }}, {{ data.o }}, {{ data.o | tojson }},
            "{{ event.type }} {{ data.n }} {{ data.no }}{{ data.o }}"{% set x %}<{{ data.s }}>{% endset %}, {{ x }}]"#;
        let body = render(source, Escape::Json, json!({"n": 1, "s": "1", "e": "", "o": {"a": true}})).unwrap();
        let expected = json!([1, "1", "", null, {"a": true}, {"a": true}, "order.created 1 {\"a\":true}", "<1>"]);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&body).unwrap(), expected);
    }

    #[test]
    fn other_content_types_have_their_own_escapes() {
        for (content_type, expected) in [
            ("application/soap+xml; charset=utf-8", "v=&lt;a&gt; &amp;&#39;"),
            ("application/x-www-form-urlencoded", "v=%3Ca%3E+%26%27"),
            ("text/plain", "v=<a> &'"),
        ] {
            assert_eq!(
                render("v={{ data }}", Escape::for_content_type(content_type), json!("<a> &'")).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn mistakes_are_found_when_compiling_with_their_line() {
        for source in ["{\n{{ data. }}", "{\n{{ order.id }}", "{\n{{ data | shout }}", "{\n\"a\" {{ data }}}"] {
            assert!(
                Template::compile(source, Escape::Json)
                    .and_then(|it| it.try_sample())
                    .unwrap_err()
                    .to_string()
                    .contains("line 2"),
                "{source}"
            );
        }
    }

    #[test]
    fn a_batch_gets_events_and_only_declared_secrets_can_be_read() {
        let compile = |source: &str| {
            let secrets = [("key".to_owned(), "a\"b".to_owned())].into();
            Template::with_variables(source, Escape::Json, Variables { is_batch: true, secrets })
        };
        let packed = Input::new(batch::pack(&[&Event::sample("a", "1"), &Event::sample("b", "[2]")]));
        let lines =
            compile("{% for event in events %}[{{ event.type }},{{ event.data }},{{ secrets.key }}]{% endfor %}");
        assert_eq!(lines.unwrap().render(&packed).unwrap(), br#"["a",1,"a\"b"]["b",[2],"a\"b"]"#);
        for (source, cause) in [("{{ data }}", "loop over events"), ("{{ secrets.kye }}", "secrets.kye is unknown")] {
            assert!(compile(source).err().unwrap().to_string().contains(cause), "{source}");
        }
        let leak = compile("{{ events | map(secrets.key) | list }}").unwrap().render(&packed).unwrap_err();
        assert_eq!(leak.to_string(), "line 1: unknown filter");
    }

    #[test]
    fn work_memory_and_output_are_limited() {
        let doubling = format!("{{% set a = data %}}{}", "{% set a = a ~ a %}".repeat(60));
        for source in ["{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}", &doubling] {
            assert!(render(source, Escape::None, json!("x")).unwrap_err().to_string().contains("too much work"));
        }
        assert_eq!(render("{{ data * 3000000 }}", Escape::None, json!("x")), Err(TemplateError::TooLarge));
        assert!(matches!(
            render("{% if true %}{\"a\": }{% endif %}", Escape::Json, json!(0)),
            Err(TemplateError::NotJson { line: 1, .. })
        ));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_value_breaks_out_of_its_place(text in r#"(?s)(["\\,:{}\[\]]|.){0,12}"#) {
            let source = r#"{"in": "<{{ data }}>", "out": {{ data }}, "safe": "{{ data | safe }}", "raw": {{ data | safe }}}"#;
            let body: serde_json::Value = serde_json::from_str(&render(source, Escape::Json, json!(text)).unwrap()).unwrap();
            prop_assert_eq!(body.as_object().unwrap().len(), 4);
            prop_assert_eq!([&body["in"], &body["out"], &body["safe"]], [&json!(format!("<{text}>")), &json!(text), &json!(text)]);
        }
    }
}
