//! What a hostile tenant or a stranger can do, for the tests and the benchmark. All of it stays on loopback, and is
//! bounded.

pub mod clients;
pub mod generator;

use serde_json::{Value, json};

use crate::Install;

/// A value that contains itself, which overflows the stack when it is printed.
pub const SELF_CONTAINING: &str = "{% set n = namespace() %}{% set n.x = n %}{{ n }}";
/// SQL for about 1 MB of JSON with 50,000 small objects.
pub const MANY_OBJECTS: &str = "(SELECT '{\"total\":1000,\"items\":[' || string_agg('{\"a\":' || i || ',\"b\":1}', ',') || ']}' \
                                FROM generate_series(1, 50000) i)";
pub const LARGE_TEXT: &str = "to_json(repeat('a', 1000000))";

/// Compares two values with 2^50 leaves each, in few instructions and little memory.
pub fn endless_comparison() -> String {
    let doubling = "{% set a = [a, a] %}{% set b = [b, b] %}".repeat(50);
    format!("{{% set a = [1] %}}{{% set b = [1] %}}{doubling}{{{{ a == b }}}}")
}

/// The fields of a subscription whose template runs only for data with `"go": true`, so that the operator accepts it.
pub fn template_on_go(body: &str) -> Value {
    template(&format!("{{% if data.go %}}{body}{{% endif %}}"))
}

pub fn template(body: &str) -> Value {
    json!({"format": "Template", "template": {"body": body, "contentType": "text/plain"}})
}

/// One kind of costly input. Its events have its `name` as their type, and only its own subscriptions take them.
#[derive(Clone, Copy, PartialEq)]
pub enum Case {
    SelfContaining,
    EndlessComparison,
    ManyReaders,
    GatheringSchema,
    CostlyPattern,
    CostlyGlobs,
    RateLimitedBacklog,
    ManyCostlyFilters,
    WideBurst,
}

impl Case {
    pub const ALL: [Self; 9] = [
        Self::SelfContaining,
        Self::EndlessComparison,
        Self::ManyReaders,
        Self::GatheringSchema,
        Self::CostlyPattern,
        Self::CostlyGlobs,
        Self::RateLimitedBacklog,
        Self::ManyCostlyFilters,
        Self::WideBurst,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::SelfContaining => "self-containing",
            Self::EndlessComparison => "endless-comparison",
            Self::ManyReaders => "many-readers",
            Self::GatheringSchema => "gathering-schema",
            Self::CostlyPattern => "costly-pattern",
            Self::CostlyGlobs => "costly-globs",
            Self::RateLimitedBacklog => "rate-limited-backlog",
            Self::ManyCostlyFilters => "many-costly-filters",
            Self::WideBurst => "wide-burst",
        }
    }

    fn specs(self) -> Vec<Value> {
        let filter = |cel: String| json!({"matches": [{"types": [self.name()], "cel": cel}]});
        match self {
            Self::SelfContaining => vec![template_on_go(SELF_CONTAINING)],
            Self::EndlessComparison => vec![template_on_go(&endless_comparison())],
            Self::ManyReaders => {
                (0..50).flat_map(|n| [filter(format!("data.total > {n}")), template("{{ data.total }}")]).collect()
            }
            Self::GatheringSchema => vec![json!({})],
            Self::CostlyPattern => vec![filter("data.matches('(.*a){200}[ab]{200}c')".to_owned())],
            Self::CostlyGlobs => {
                let globs = |entry: usize| -> Vec<String> {
                    (0..64).map(|glob| format!("costly-globs{}{entry}-{glob}", "*a?*b?".repeat(20))).collect()
                };
                vec![json!({"matches": (0..8).map(|entry| json!({"types": globs(entry)})).collect::<Value>()})]
            }
            Self::RateLimitedBacklog => vec![json!({"rateLimit": {"requests": 1, "per": "1h"}}); 150],
            Self::ManyCostlyFilters => (0..100).map(|n| filter(format!("data.exists(x, -1 - {n} in data)"))).collect(),
            Self::WideBurst => vec![json!({}); 100],
        }
    }

    /// Declares its resources in the install's namespace, and waits until they are Ready. The subscriptions are called
    /// `<name>-0`, `<name>-1` and so on.
    pub async fn declare(self, install: &Install, url: &str) {
        let specs = self.specs();
        let subscription = |index: usize| install.webhook(&format!("{}-{index}", self.name()));
        for (index, spec) in specs.iter().enumerate() {
            let mut all = json!({"url": url, "matches": [{"types": [self.name()]}], "signing": {"scheme": "None"}});
            spec.as_object().into_iter().flatten().for_each(|(field, value)| all[field] = value.clone());
            subscription(index).apply(all).await;
        }
        for index in 0..specs.len() {
            subscription(index).ready().await;
        }
        if self == Self::GatheringSchema {
            let schema =
                json!({"anyOf": [{"items": {"allOf": vec![json!({"type": "string"}); 200]}}, {"type": "null"}]});
            install.resource("EventType", self.name()).set(json!({"type": self.name(), "schema": schema})).await;
        }
    }

    /// Publishes its events, in one transaction.
    pub async fn publish(self, install: &Install) {
        let numbers =
            |count: usize, each: &str| format!("(SELECT json_agg({each}) FROM generate_series(1, {count}) i)");
        let (count, data) = match self {
            Self::SelfContaining | Self::EndlessComparison => (12, r#"'{"go": true}'"#.to_owned()),
            Self::ManyReaders => (1, MANY_OBJECTS.to_owned()),
            Self::GatheringSchema => (3, numbers(100_000, "0")),
            Self::CostlyPattern => {
                let letters = "translate(string_agg(md5(i::text), ''), '0123456789cdef', 'ababababababab')";
                (3, format!("(SELECT to_json({letters} || 'c') FROM generate_series(1, 31000) i)"))
            }
            Self::RateLimitedBacklog => (2, LARGE_TEXT.to_owned()),
            Self::ManyCostlyFilters => (100, numbers(9000, "i")),
            Self::WideBurst => (2000, "n::text".to_owned()),
            Self::CostlyGlobs => {
                let type_ = "'costly-globs' || translate(repeat(md5(n::text), 7), '0123456789cdef', 'ababababababab')";
                let namespace = &install.namespace;
                let publish =
                    format!("SELECT outbox.publish('{namespace}', {type_}, '1') FROM generate_series(1, 50) n");
                return install.sql(&publish).await;
            }
        };
        install.publish_series(self.name(), 1, count, &data).await;
    }
}
