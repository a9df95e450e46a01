//! The columns of `kubectl get` that every kind of subscription has, after its own.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceColumnDefinition, CustomResourceDefinition,
};

const ALWAYS: Option<i32> = None;
const WIDE: Option<i32> = Some(1);

const COLUMNS: [(&str, &str, &str, Option<i32>); 9] = [
    ("Ready", "string", r#".status.conditions[?(@.type=="Ready")].status"#, ALWAYS),
    ("State", "string", ".status.delivery.state", ALWAYS),
    ("Delivered", "integer", ".status.delivery.delivered", ALWAYS),
    ("Pending", "integer", ".status.delivery.pending", ALWAYS),
    ("Failed", "integer", ".status.delivery.failed", ALWAYS),
    ("Last Delivery", "date", ".status.delivery.lastDeliveryTime", ALWAYS),
    ("Age", "date", ".metadata.creationTimestamp", ALWAYS),
    ("Reason", "string", r#".status.conditions[?(@.type=="Ready")].reason"#, WIDE),
    ("Message", "string", r#".status.conditions[?(@.type=="Delivering")].message"#, WIDE),
];

pub fn append_to(mut crd: CustomResourceDefinition) -> CustomResourceDefinition {
    for version in &mut crd.spec.versions {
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
