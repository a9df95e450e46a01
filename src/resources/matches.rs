//! Defines the entries of `matches`, which select the events that a subscription gets.

use std::{borrow::Cow, collections::BTreeMap};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

// The description is an attribute, because a doc comment here would replace that of every field that has this type.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(description = "One way for an event to match. Every field that is set must agree.")]
pub struct Match {
    /// Globs for the event's type, such as `order.*`; one must match. `*` also crosses `.`, `/` and `:`, and `\`
    /// escapes. outboxd's own events match only a glob that starts with `outboxd.`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub types: Option<Globs>,

    /// Globs for the event's source; one must match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sources: Option<Globs>,

    /// Globs for the event's subject; one must match. An event without a subject matches none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subjects: Option<Globs>,

    /// Globs for subjects to leave out, even if `subjects` matches them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exclude_subjects: Option<Globs>,

    /// Dotted paths into the event's data, each with globs of which one must match, such as
    /// `{customer.tier: [gold]}`. Numbers and booleans match as their JSON text, and an array if any element does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("maxProperties" = 16, "x-kubernetes-validations" = [
        {"rule": "size(self) > 0", "message": "name at least one path, or leave data out"},
    ]))]
    pub data: Option<BTreeMap<String, Globs>>,

    /// A CEL expression over `event` (its attributes) and `data` that must be true, such as `data.total > 100`.
    /// At most 1,024 bytes, with no macro such as `exists` inside another. An evaluation error is no match, and
    /// is counted in `status.delivery.filterErrors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub cel: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Globs(pub Vec<String>);

impl JsonSchema for Globs {
    fn schema_name() -> Cow<'static, str> {
        "Globs".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "array",
            "maxItems": 64,
            "items": {"type": "string", "minLength": 1, "maxLength": 512},
            "x-kubernetes-validations": [
                {"rule": "size(self) > 0", "message": "an empty list matches nothing: add a glob, or leave the field out"},
            ],
        })
    }
}
