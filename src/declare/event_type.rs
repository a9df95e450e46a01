//! Validates an EventType's spec.

use std::sync::Arc;

use serde_json::Value;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::undecodable;
use crate::{
    resources::{EventTypeSpec, Problem, Reason, decode_strictly},
    runtime::retrier::Retrier,
    sandbox::{self, Failure, Unavailable},
    schema::registry,
    share::Tenant,
};

/// An EventType's spec that has passed validation, in the form in which it is stored.
#[derive(Clone)]
pub struct Valid {
    pub type_: String,
    pub json: Arc<str>,
    /// A hash of the resource's name and spec, which shows whether the stored row is up to date.
    pub digest: Uuid,
}

/// Decodes the spec, and has the sandbox check its schema. It retries for as long as the sandbox is unavailable.
pub async fn validate(name: &str, spec: &Value, tenant: &Tenant) -> Result<Valid, Problem> {
    let spec = read_spec(spec)?;
    Retrier::new("check an EventType").until_ok(|| check_schema(&spec, tenant)).await?;
    let json = serde_json::json!(spec).to_string();
    let digest = Sha256::new().chain_update(name).chain_update(&json).finalize();
    Ok(Valid {
        type_: spec.type_,
        json: json.into(),
        digest: Uuid::from_bytes(std::array::from_fn(|index| digest[index])),
    })
}

/// The problem of an EventType whose type `holder` describes too.
pub fn duplicate_of(holder: &str) -> Problem {
    Reason::DuplicateType
        .because(format!("the EventType {holder} describes this type already; edit that one, or delete it"))
}

pub fn read_spec(spec: &Value) -> Result<EventTypeSpec, Problem> {
    decode_strictly(spec).map_err(undecodable)
}

/// Has the sandbox compile the schema and try it on the example. The inner error means that the spec is invalid.
pub async fn check_schema(spec: &EventTypeSpec, tenant: &Tenant) -> Result<Result<(), Problem>, Unavailable> {
    let message = match sandbox::check(tenant, &[&registry::program(spec)]).await? {
        None => return Ok(Ok(())),
        Some((_, Failure::Overrun(overrun))) => format!("spec.schema {overrun}"),
        Some((_, Failure::Invalid(why) | Failure::Error(why))) => format!("spec.{why}"),
    };
    Ok(Err(Reason::InvalidSchema.because(message)))
}
