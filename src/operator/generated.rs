//! The signing Secret that the operator makes when a subscription names none.

use std::collections::BTreeMap;

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{
    Resource, ResourceExt,
    api::{DynamicObject, ObjectMeta, PostParams},
};

use super::lookup::{Lookup, value_of};
use crate::{
    cluster::{Error, call},
    render::signing,
    resources::{Problem, Reason, SecretRef, generated_secret_name},
    seal::SecretValue,
};

const KEY: &str = "secret";
/// Marks a Secret as made by the operator, for the resource that it names.
const MADE_FOR: &str = "outboxd.dev/signing-secret-of";
/// The `rotate` value that a secret was made for, so that a crash before the row is written does not rotate twice.
const ROTATED_FOR: &str = "outboxd.dev/rotated-for";

pub struct History<'a> {
    /// The secret as the row has it.
    pub sealed: Option<&'a SecretValue>,
    pub was_made: bool,
    /// A value of the `rotate` annotation that has not been acted on.
    pub rotate: Option<&'a str>,
}

#[derive(Debug, PartialEq)]
enum Plan {
    Use(SecretValue),
    Restore(SecretValue),
    Generate,
}

fn plan(owner: &DynamicObject, existing: Option<&Secret>, history: &History) -> Result<Plan, Problem> {
    let name = generated_secret_name(&owner.name_any());
    let annotation = |key: &str| existing?.annotations().get(key).map(String::as_str);
    if existing.is_some() && annotation(MADE_FOR) != owner.meta().name.as_deref() {
        return Err(Reason::SigningSecretConflict.because(format!(
            "the Secret {name:?} exists, and outboxd did not make it; to sign with it, name it in signing.secretRef, or else delete it"
        )));
    }
    let is_owned = existing
        .is_some_and(|secret| secret.owner_references().iter().any(|it| Some(&it.uid) == owner.meta().uid.as_ref()));
    match (value_of(existing, &SecretRef::new(&name, KEY)).ok(), history.sealed) {
        _ if history.rotate.is_some() && history.rotate != annotation(ROTATED_FOR) => Ok(Plan::Generate),
        (Some(value), _) if is_owned => Ok(Plan::Use(value)),
        // Left by an earlier resource of this name, and about to be garbage collected.
        (Some(value), _) => Ok(Plan::Restore(value)),
        (None, Some(sealed)) => Ok(Plan::Restore(sealed.clone())),
        (None, None) if history.was_made => Err(Reason::SigningSecretLost.because(format!(
            "the Secret {name:?} is gone, and the database's copy cannot be read. Restore either, or make a new secret by giving \
             the annotation outboxd.dev/rotate a new value, and hand it to the receiver"
        ))),
        (None, None) => Ok(Plan::Generate),
    }
}

/// Returns the secret, having written its Secret if need be.
pub async fn ensure(
    lookup: &Lookup<'_>,
    owner: &DynamicObject,
    history: History<'_>,
) -> Result<Result<SecretValue, Problem>, Error> {
    let name = generated_secret_name(&lookup.identity.name);
    let existing = lookup.secret(&name).await?;
    let value = match plan(owner, existing.as_ref(), &history) {
        Ok(Plan::Restore(value)) => value,
        Ok(Plan::Generate) => SecretValue::new(signing::standard_secret(rand::random()).as_bytes()),
        Ok(Plan::Use(value)) => return Ok(Ok(value)),
        Err(problem) => return Ok(Err(problem)),
    };

    let exists = existing.is_some();
    let mut secret = existing.unwrap_or_else(|| Secret {
        metadata: ObjectMeta { name: Some(name.clone()), ..Default::default() },
        ..Default::default()
    });
    secret.labels_mut().insert("app.kubernetes.io/managed-by".to_owned(), "outboxd".to_owned());
    secret.annotations_mut().insert(MADE_FOR.to_owned(), lookup.identity.name.clone());
    secret.annotations_mut().extend(history.rotate.map(|value| (ROTATED_FOR.to_owned(), value.to_owned())));
    secret.metadata.owner_references =
        Some(owner.controller_owner_ref(&lookup.identity.kind.api_resource()).into_iter().collect());
    // Blocking would need a right on the owner's finalizers, and could hold up a deletion.
    secret.owner_references_mut().iter_mut().for_each(|reference| reference.block_owner_deletion = None);
    secret.data.get_or_insert_with(BTreeMap::new).insert(KEY.to_owned(), ByteString(value.expose().to_vec()));

    let (api, params) =
        (lookup.operator.config.cluster.api::<Secret>(Some(&lookup.identity.namespace)), PostParams::default());
    let written = if exists {
        call(api.replace(&name, &params, &secret)).await
    } else {
        call(api.create(&params, &secret)).await
    };
    match written {
        Err(error) if error.code() == Some(403) => {
            Ok(Err(Reason::SecretNotFound.because(format!("the Secret {name:?} could not be made: {error}"))))
        }
        written => written.map(|_| Ok(value)),
    }
}
