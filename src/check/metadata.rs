//! Checks a manifest's `metadata`, by the rules that Kubernetes has for every kind.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::Value;

use super::fault::Fault;
use crate::resources::namespace_name;

const FIELDS: &str = "name generateName namespace labels annotations ownerReferences finalizers uid resourceVersion \
    generation creationTimestamp deletionTimestamp deletionGracePeriodSeconds managedFields selfLink";
const MAX_ANNOTATION_BYTES: usize = 256 << 10;
const SUBDOMAIN: &str = "a lowercase RFC 1123 subdomain must consist of lower case alphanumeric characters, '-' or '.', and \
    must start and end with an alphanumeric character";
const LABEL: &str = "must be at most 63 characters, consist of alphanumeric characters, '-', '_' or '.', and must start and \
    end with an alphanumeric character";

pub fn check(metadata: &Value) -> Vec<Fault> {
    let unknown =
        metadata.as_object().into_iter().flatten().filter(|(name, _)| !FIELDS.split(' ').any(|it| it == *name));
    let mut faults: Vec<Fault> =
        unknown.map(|(name, _)| Fault::unknown_field("metadata", name, FIELDS.split(' '))).collect();
    match serde_path_to_error::deserialize::<_, Option<ObjectMeta>>(metadata) {
        Ok(metadata) => faults.extend(check_values(metadata.unwrap_or_default())),
        Err(error) => {
            let why =
                "it has the wrong type; in YAML, put quotes around a number, `true` or `yes` that is meant as text";
            faults.push(Fault::invalid(format!("metadata.{}", error.path()).trim_end_matches('.'), why));
        }
    }
    faults
}

fn check_values(ObjectMeta { name, namespace, labels, annotations, .. }: ObjectMeta) -> Vec<Fault> {
    let (name, labels, annotations) =
        (name.unwrap_or_default(), labels.unwrap_or_default(), annotations.unwrap_or_default());
    let mut faults = Vec::new();
    if name.is_empty() {
        faults.push(Fault::structural("metadata.name", "Required value: name or generateName is required".to_owned()));
    } else if name.len() > 253 {
        faults.push(Fault::invalid("metadata.name", "must be no more than 253 characters"));
    } else if !is_subdomain(&name) {
        faults.push(Fault::invalid("metadata.name", &format!("{name:?}: {SUBDOMAIN}")));
    }
    if namespace.is_some_and(|it| !it.is_empty() && namespace_name(&it).as_ref() != Ok(&it)) {
        faults.push(Fault::invalid(
            "metadata.namespace",
            "a namespace's name is 1 to 63 lower-case letters, digits and dashes",
        ));
    }
    let bad_keys = labels.keys().filter(|key| !is_key(key)).map(|key| ("metadata.labels", key));
    // An annotation's key may have capitals in its prefix too.
    let bad_keys = bad_keys
        .chain(annotations.keys().filter(|key| !is_key(&key.to_lowercase())).map(|key| ("metadata.annotations", key)));
    faults.extend(bad_keys.map(|(path, key)| {
        Fault::invalid(
            path,
            &format!("{key:?}: a key may start with a lower-case domain and a slash, and its name part {LABEL}"),
        )
    }));
    let bad_values = labels.values().filter(|value| !value.is_empty() && !is_label(value));
    faults.extend(
        bad_values.map(|value| Fault::invalid("metadata.labels", &format!("{value:?}: a valid label {LABEL}"))),
    );
    if annotations.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_ANNOTATION_BYTES {
        let message = format!("Too long: may not be more than {MAX_ANNOTATION_BYTES} bytes");
        faults.push(Fault::structural("metadata.annotations", message));
    }
    faults
}

/// Whether the text is letters and digits, with some of `joiners` between them.
fn is_word(text: &str, joiners: &[char]) -> bool {
    !text.is_empty()
        && text.trim_matches(joiners) == text
        && text.chars().all(|c| c.is_ascii_alphanumeric() || joiners.contains(&c))
}

fn is_subdomain(text: &str) -> bool {
    text.len() <= 253 && !text.contains(char::is_uppercase) && text.split('.').all(|part| is_word(part, &['-']))
}

fn is_label(text: &str) -> bool {
    text.len() <= 63 && is_word(text, &['-', '_', '.'])
}

fn is_key(key: &str) -> bool {
    key.split_once('/').map_or(is_label(key), |(prefix, name)| is_subdomain(prefix) && is_label(name))
}
