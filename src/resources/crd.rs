//! Adjusts the derived CRD of each kind of subscription: its printer columns and its status fields.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceColumnDefinition, CustomResourceDefinition,
};

const ALWAYS: Option<i32> = None;
const WIDE: Option<i32> = Some(1);

/// The columns of `kubectl get`, after the kind's own.
const COLUMNS: [(&str, &str, &str, Option<i32>); 10] = [
    ("Ready", "string", r#".status.conditions[?(@.type=="Ready")].status"#, ALWAYS),
    ("State", "string", ".status.delivery.state", ALWAYS),
    ("Delivered", "integer", ".status.delivery.delivered", ALWAYS),
    ("Pending", "integer", ".status.delivery.pending", ALWAYS),
    ("Failed", "integer", ".status.delivery.failed", ALWAYS),
    ("Last Delivery", "date", ".status.delivery.lastDeliveryTime", ALWAYS),
    ("Age", "date", ".metadata.creationTimestamp", ALWAYS),
    ("Reason", "string", r#".status.conditions[?(@.type=="Ready")].reason"#, WIDE),
    ("Message", "string", r#".status.conditions[?(@.type=="Delivering")].message"#, WIDE),
    ("Hint", "string", ".status.hint", WIDE),
];

/// Adds the shared printer columns, and removes the `foreign` fields of the shared status, which this kind never has.
pub fn finish(mut crd: CustomResourceDefinition, foreign: &[&str]) -> CustomResourceDefinition {
    for version in &mut crd.spec.versions {
        let root = version.schema.as_mut().and_then(|schema| schema.open_api_v3_schema.as_mut());
        if let Some(fields) = root.and_then(|root| root.properties.as_mut()?.get_mut("status")?.properties.as_mut()) {
            fields.retain(|name, _| !foreign.contains(&name.as_str()));
        }
        version.additional_printer_columns.get_or_insert_default().extend(COLUMNS.map(
            |(name, type_, json_path, priority)| CustomResourceColumnDefinition {
                name: name.to_owned(),
                type_: type_.to_owned(),
                json_path: json_path.to_owned(),
                priority,
                ..Default::default()
            },
        ));
    }
    crd
}
