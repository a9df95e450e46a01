//! Creates the Secrets that an install generates for itself.
//!
//! A Helm chart cannot generate them, because its output must be the same every time it is rendered.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, PostParams};

use super::{Cluster, Error, call};

/// Returns the named Secret in the install namespace, first creating it with `data` if it does not exist.
pub async fn get_or_create(cluster: &Cluster, name: &str, data: &[(&str, &str)]) -> Result<Secret, Error> {
    let api = cluster.api::<Secret>(Some(&cluster.install_namespace));
    if let Some(secret) = call(api.get_opt(name)).await? {
        return Ok(secret);
    }
    let labels = BTreeMap::from([("app.kubernetes.io/managed-by".to_owned(), "outboxd".to_owned())]);
    let secret = Secret {
        metadata: ObjectMeta { name: Some(name.to_owned()), labels: Some(labels), ..Default::default() },
        string_data: Some(data.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect()),
        ..Default::default()
    };
    match call(api.create(&PostParams::default(), &secret)).await {
        // Another replica created the Secret first, so that one is used.
        Err(error) if error.code() == Some(409) => call(api.get(name)).await,
        created => created.inspect(|_| tracing::info!(secret = name, "created the Secret")),
    }
}
