//! Adjusts the derived CRD of each kind of subscription: its printer columns and its status fields.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceColumnDefinition, CustomResourceDefinition,
};

/// A column's priority decides whether `kubectl get` always shows it, or only with `-o wide`.
const ALWAYS: Option<i32> = None;
const WIDE: Option<i32> = Some(1);

/// The columns of `kubectl get` that follow the kind's own columns. Each is a name, a type, a JSON path and a priority.
const COLUMNS: [(&str, &str, &str, Option<i32>); 11] = [
    ("Ready", "string", r#".status.conditions[?(@.type=="Ready")].status"#, ALWAYS),
    ("State", "string", ".status.delivery.state", ALWAYS),
    ("Delivered", "integer", ".status.delivery.delivered", ALWAYS),
    ("Pending", "integer", ".status.delivery.pending", ALWAYS),
    ("Failed", "integer", ".status.delivery.failed", ALWAYS),
    ("Last Delivery", "date", ".status.delivery.lastDeliveryTime", ALWAYS),
    ("Age", "date", ".metadata.creationTimestamp", ALWAYS),
    ("Degraded", "string", r#".status.conditions[?(@.type=="Degraded")].status"#, WIDE),
    ("Reason", "string", r#".status.conditions[?(@.type=="Ready")].reason"#, WIDE),
    ("Message", "string", r#".status.conditions[?(@.type=="Delivering")].message"#, WIDE),
    ("Hint", "string", ".status.hint", WIDE),
];

/// Adds the shared printer columns. All kinds share one status type, so it also removes `unused_status_fields`, which
/// this kind never sets, from the status's schema.
pub fn finish(mut crd: CustomResourceDefinition, unused_status_fields: &[&str]) -> CustomResourceDefinition {
    for version in &mut crd.spec.versions {
        let root = version.schema.as_mut().and_then(|schema| schema.open_api_v3_schema.as_mut());
        if let Some(fields) = root.and_then(|root| root.properties.as_mut()?.get_mut("status")?.properties.as_mut()) {
            fields.retain(|name, _| !unused_status_fields.contains(&name.as_str()));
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
