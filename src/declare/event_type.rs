//! Validates an EventType's spec.

use serde_json::Value;

use crate::{
    resources::{EventTypeSpec, Problem, Reason, decode_strictly},
    sandbox::{self, Failure, Unavailable},
    schema::registry,
    share::Tenant,
};

pub fn read_spec(spec: &Value) -> Result<EventTypeSpec, Problem> {
    decode_strictly(spec).map_err(|why| Reason::InvalidSpec.because(format!("the spec {why}")))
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
