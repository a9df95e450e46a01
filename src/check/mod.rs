//! Judges manifests without a cluster, as the API server and then the operator would.
//!
//! The API server's part is taken from the CRDs themselves: `schema` applies their OpenAPI schemas and `rules` their CEL
//! rules. The operator's part calls the operator's own code. So no rule is written twice.

mod fault;
mod metadata;
pub mod preview;
mod rules;
mod schema;

use std::sync::LazyLock;

use serde_json::{Value, json};

pub use self::fault::Fault;
use crate::{
    declare::{self, event_type, source},
    resources::{self, EventTypeSpec, Identity, Kind, Problem, Spec, WEBHOOK_SOURCE},
    sandbox::Unavailable,
    share::Tenant,
    sink,
};

const API_VERSION: &str = "outboxd.dev/v1";
const EVENT_TYPE: &str = "EventType";

/// The name and the OpenAPI schema of each kind.
static SCHEMAS: LazyLock<Vec<(String, Value)>> = LazyLock::new(|| {
    let crds = resources::crds().into_iter().map(|crd| crd.spec);
    crds.map(|crd| (crd.names.kind, json!(crd.versions[0].schema)["openAPIV3Schema"].take())).collect()
});

/// A manifest that the API server would store.
pub struct Admitted {
    pub kind: String,
    pub namespace: String,
    pub name: String,
    /// With the CRD's defaults filled in.
    pub spec: Value,
}

/// A resource that the operator would accept, if what it refers to exists.
pub enum Resource {
    Subscription(Identity, Spec),
    EventType { namespace: String, name: String, spec: Box<EventTypeSpec> },
    Source,
}

/// Whether a document is meant for outboxd, even if its `apiVersion` or its `kind` is misspelt.
pub fn is_ours(document: &Value) -> bool {
    let (api_version, kind) = (document["apiVersion"].as_str(), document["kind"].as_str().unwrap_or_default());
    // Other projects have kinds called EventType and WebhookSource too.
    Kind::named(kind).is_some()
        || api_version.map_or([EVENT_TYPE, WEBHOOK_SOURCE].contains(&kind), |version| version.contains("outboxd"))
}

/// `<kind>/<name>`, for messages.
pub fn title_of(document: &Value) -> String {
    let part = |value: &Value| crate::text::line(value.as_str().unwrap_or("?"), 253);
    format!("{}/{}", part(&document["kind"]), part(&document["metadata"]["name"]))
}

/// Does what the API server does with a new resource. `namespace` is for a manifest that names none.
pub fn admit(mut manifest: Value, namespace: &str) -> Result<Admitted, Vec<Fault>> {
    let [api_version, kind] = ["apiVersion", "kind"].map(|name| manifest[name].as_str().unwrap_or_default().to_owned());
    let Some((_, root)) = SCHEMAS.iter().find(|(name, _)| *name == kind && api_version == API_VERSION) else {
        let kinds = SCHEMAS.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
        let why = format!("no matches for kind {kind:?} in version {api_version:?}; {API_VERSION} has {kinds}");
        return Err(vec![Fault::general(why)]);
    };
    let metadata = manifest["metadata"].take();
    let mut faults = metadata::check(&metadata);
    // A new resource's status is ignored. The rest is as in the schema, which does not list the fields that all kinds have.
    if let Some(fields) = manifest.as_object_mut() {
        fields.retain(|name, _| !["apiVersion", "kind", "metadata", "status"].contains(&name.as_str()));
    }
    schema::check(root, &mut manifest, "", &mut faults);
    let name = metadata["name"].as_str().unwrap_or_default().to_owned();
    if !faults.iter().any(|fault| fault.prevents_rules) {
        manifest["metadata"] = json!({"name": name});
        rules::check(root, &manifest, "", &mut faults);
    }
    let namespace = metadata["namespace"].as_str().filter(|it| !it.is_empty()).unwrap_or(namespace).to_owned();
    if faults.is_empty() { Ok(Admitted { kind, namespace, name, spec: manifest["spec"].take() }) } else { Err(faults) }
}

impl Admitted {
    /// Does the operator's checks that need neither the cluster nor the sandbox.
    pub fn read(self) -> Result<Resource, Problem> {
        let Self { kind, namespace, name, spec } = self;
        Ok(match Kind::named(&kind) {
            Some(kind) => Resource::Subscription(Identity { kind, namespace, name }, declare::read_spec(kind, &spec)?),
            None if kind == WEBHOOK_SOURCE => source::read_spec(&spec).map(|_| Resource::Source)?,
            None => Resource::EventType { namespace, name, spec: Box::new(event_type::read_spec(&spec)?) },
        })
    }
}

impl Resource {
    /// Compiles its filters, templates or schema, as the operator does. The inner error means that it would not be Ready.
    pub async fn check_programs(&self, tenant: &Tenant) -> Result<Result<(), Problem>, Unavailable> {
        match self {
            Self::Subscription(_, spec) => sink::check_programs(spec, tenant).await,
            Self::EventType { spec, .. } => event_type::check_schema(spec, tenant).await,
            Self::Source => Ok(Ok(())),
        }
    }
}
