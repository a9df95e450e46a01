//! Generates hostile templates, CEL, schemas, globs and events from a seed, by combining operations that make something
//! grow, nest, repeat or overflow.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

const STATEMENTS: [&str; 14] = [
    "{% set a = [a, a] %}{% set b = [b, b] %}",
    "{% set a = a ~ a %}",
    "{% set a = {'k': a, 'l': a} %}",
    "{% set a = [a] * 9999 %}",
    "{% set a = a | string | replace('', a | string) %}",
    "{% set a = a | list | batch(99999, a) | list %}",
    "{% set a = a | tojson(indent=99) %}",
    "{% set a = [a, a] | chain(b) %}",
    "{% set b = a %}{% set a = [a] | zip(b) %}",
    "{% set n.x = [n, a] %}{% set a = n %}",
    "{% for i in range(9999) %}{% set n.x = [n.x] %}{% endfor %}{% set a = n.x %}",
    "{% for i in [a] recursive %}{{ loop([i]) }}{% endfor %}",
    "{% set a = a | string | indent(999999) %}",
    "{% set a = '%999999999s' | format(a) %}",
];
const OUTPUTS: [&str; 9] = [
    "a",
    "a == b",
    "a < b",
    "a in [b]",
    "[a, b] | sort",
    "[a, b] | unique",
    "a | pprint",
    "a | urlencode",
    "{a: 1} | length",
];
/// `#` stands for the expression so far.
const CEL_STEPS: [&str; 14] = [
    "[#].map(x, x + x + x + x)[0]",
    "[#].map(x, [x, x, x, x])[0]",
    "[#].map(x, {'a': x, 'b': x})[0]",
    "#.map(x, data)",
    "#.filter(x, x in data)",
    "string(#)",
    "bytes(string(#))",
    "[string(#).matches('(.*a){200}[ab]{200}c')]",
    "[string(#).matches(string(data))]",
    "-(#)",
    "(#) * 9223372036854775807",
    "(#) % -1",
    "timestamp(#) + duration('2562047h')",
    "duration(string(#))",
];
const CEL_STARTS: [&str; 7] = [
    "data",
    "data.items",
    "'aaaaaaaa'",
    "-9223372036854775808",
    "'9999-12-31T23:59:59Z'",
    "'99999999999999999999999h'",
    "event.subject",
];
const GLOB_PARTS: [&str; 9] = ["*a?", "*b?", "{a,b,*}", "[!c]*", "**/", "?*?", "{*a*,*b*}", "\\*", "*"];

pub struct Generator(StdRng);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).expect("there are choices").clone()
    }

    /// It does its work only for an event that has data, so most pass the check on an empty one.
    pub fn template(&mut self) -> String {
        let mut body = "{% if data %}{% set n = namespace() %}{% set a = [data] %}{% set b = [data] %}".to_owned();
        for _ in 0..self.0.random_range(1..4) {
            body += &self.pick(&STATEMENTS).repeat(self.pick(&[1, 3, 50]));
        }
        format!("{body}{{{{ {} }}}}{{% endif %}}", self.pick(&OUTPUTS))
    }

    pub fn cel(&mut self) -> String {
        let mut expression = self.pick(&CEL_STARTS).to_owned();
        for _ in 0..self.0.random_range(1..4) {
            let step = self.pick(&CEL_STEPS);
            for _ in 0..self.pick(&[1, 1, 12]) {
                expression = step.replace('#', &expression);
            }
        }
        format!("({expression}) != null")
    }

    pub fn globs(&mut self) -> Vec<String> {
        let glob = |it: &mut Self| (0..it.pick(&[2, 20, 55])).map(|_| it.pick(&GLOB_PARTS)).collect::<String>();
        (0..self.pick(&[1, 8, 64])).map(|_| glob(self)).collect()
    }

    /// A chain of definitions, each of which uses the next in some costly way.
    pub fn schema(&mut self) -> Value {
        let (links, way) = (self.pick(&[1, 15, 60, 300]), self.0.random_range(0..6));
        let link = |next: Value| match way {
            0 => json!({"anyOf": [next, next]}),
            1 => json!({"oneOf": [next, {"not": next}]}),
            2 => json!({"allOf": [{"allOf": [next]}], "unevaluatedProperties": false}),
            3 => json!({"items": next, "contains": next, "additionalProperties": next}),
            4 => json!({"if": next, "then": next, "else": next}),
            _ => json!({"anyOf": [{"items": {"allOf": vec![next; 4]}}, {"type": "null"}]}),
        };
        let chain = (0..links).map(|n| (n.to_string(), link(json!({"$ref": format!("#/$defs/{}", n + 1)}))));
        let mut definitions: Value = chain.collect();
        definitions[links.to_string()] = self.pick(&[
            json!(false),
            json!({"$ref": "#"}),
            json!({"items": {"$ref": "#"}}),
            json!({"pattern": "^((a+)+)\\1(?=b)$"}),
            json!({"pattern": "(.*a){200}[ab]{200}c"}),
            json!({"uniqueItems": true}),
            json!({"multipleOf": 1e-300}),
        ]);
        json!({"$ref": "#/$defs/0", "$defs": definitions})
    }

    /// JSON of at most 1 MiB.
    pub fn data(&mut self) -> String {
        let bytes = self.pick(&[100, 100, 20_000, 1_000_000]);
        let list = |item: &str| format!("[{}]", vec![item; bytes / (item.len() + 1) + 1].join(","));
        match self.0.random_range(0..7) {
            0 => list("0"),
            1 => list("{\"a\":0}"),
            2 => format!("{{\"items\":{}}}", list("[[]]")),
            3 => format!("\"{}\"", "a".repeat(bytes)),
            4 => list(&format!("{}{}", "[".repeat(126), "]".repeat(126))),
            5 => format!("{}1{}", "{\"a\":".repeat(900), "}".repeat(900)),
            _ => self.pick(&["1e999", "\"\\ud800\"", "-9223372036854775808", "\"(a{999}){999}\""]).to_owned(),
        }
    }

    pub fn subject(&mut self) -> String {
        (0..self.pick(&[10, 2000])).map(|_| self.pick(&['a', 'b', '/'])).collect()
    }
}
