//! Defines the EventType custom resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A type of event, and what its data must look like.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "outboxd.dev",
    version = "v1",
    kind = "EventType",
    doc = "Describes one type of event of a namespace, and has its data checked against a JSON Schema.",
    namespaced,
    category = "outboxd",
    status = "EventTypeStatus",
    printcolumn = r#"{"name": "Type", "type": "string", "jsonPath": ".spec.type"}"#,
    printcolumn = r#"{"name": "Version", "type": "string", "jsonPath": ".spec.version"}"#,
    printcolumn = r#"{"name": "On Invalid", "type": "string", "jsonPath": ".spec.onInvalid"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Last Mismatch", "type": "date", "jsonPath": ".status.lastMismatch.time"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name": "Description", "type": "string", "jsonPath": ".spec.description", "priority": 1}"#
)]
#[serde(rename_all = "camelCase")]
pub struct EventTypeSpec {
    /// The events' type, such as `order.created`. It is no glob, and a namespace has one EventType for it.
    #[serde(rename = "type")]
    #[schemars(length(min = 1, max = 256), extend("x-kubernetes-validations" = [
        {"rule": "!self.startsWith('outboxd.')", "message": "types that start with outboxd. are outboxd's own: choose another"},
        {"rule": r"!self.matches('[\\x00-\\x1f\\x7f]')", "message": "take line breaks and other control characters out of the type"},
    ]))]
    pub type_: String,

    /// The schema's version, such as `2` or `v1.1`. It is for people, and changes nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "number_or_text")]
    pub version: Option<Value>,

    /// What such an event means.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub description: Option<String>,

    /// A JSON Schema for the data, of draft 2020-12 unless `$schema` names another, and at most 64 KiB. A `$ref` must
    /// point inside it: nothing is ever fetched. Leave it out, and any data passes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub schema: Option<Value>,

    /// Data that fits the schema, for people to look at and to preview with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_value")]
    pub example: Option<Value>,

    /// What becomes of data that does not fit. With `Reject` the HTTP API refuses it, and an event that was published
    /// by SQL becomes a failed delivery. With `Warn` it is delivered. Either way `status.lastMismatch` tells of it.
    #[serde(default)]
    pub on_invalid: OnInvalid,
}

fn number_or_text(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 64})
}

fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

fn any_value(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"x-kubernetes-preserve-unknown-fields": true})
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, utoipa::ToSchema)]
pub enum OnInvalid {
    #[default]
    Reject,
    Warn,
}

/// Whether the schema is in force, and whether events fit it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventTypeStatus {
    /// The generation of the spec that the operator last looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// `Ready` says whether events that are published from now on are checked by this spec, and if not what to fix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// The last data that did not fit this spec. It is a few seconds old.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_mismatch: Option<Mismatch>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Mismatch {
    /// When it was checked.
    pub time: Time,

    /// Where in the data, and what is wrong there.
    pub message: String,
}
