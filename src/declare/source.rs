//! Declares a WebhookSource: validates its spec, seals it together with its secret, and stores it.

use jiff::Timestamp;
use serde_json::Value;
use uuid::Uuid;

use super::undecodable;
use crate::{
    ingest::source::check_secret,
    resources::{Problem, Reason, SecretRef, SourceName, WebhookSourceSpec, decode_strictly},
    seal::{Keyring, SecretValue, SourceSettings},
    store::{self, Database, sources::SourceSpecRow},
};

/// What someone wants a source to be.
pub struct SourceDeclaration<'a> {
    pub name: &'a SourceName,
    pub uid: String,
    pub generation: i64,
    pub spec: &'a Value,
}

pub fn read_spec(spec: &Value) -> Result<WebhookSourceSpec, Problem> {
    decode_strictly(spec).map_err(undecodable)
}

/// Makes the database agree with a declaration, and writes nothing if it does already. Returns the row's revision, and
/// why the spec is not in force as it was written.
pub async fn declare_source<E: From<store::Error>, Lookup: Future<Output = Result<Result<SecretValue, Problem>, E>>>(
    database: &Database,
    keyring: &Keyring,
    declaration: SourceDeclaration<'_>,
    look_up: impl FnOnce(SecretRef) -> Lookup,
) -> Result<(Uuid, Option<Problem>), E> {
    let SourceDeclaration { name, uid, generation, spec } = declaration;
    let database = database.for_tenant(&name.tenant());
    let stored = database.connect().await?.source(name).await?;
    // A resource that was deleted and made again inherits no secret from the earlier one.
    let mut sealed =
        stored.as_ref().filter(|stored| stored.row.uid == uid).and_then(|stored| stored.row.sealed.clone());
    let previous = sealed.as_ref().and_then(|sealed| keyring.unseal::<SourceSettings>(name, sealed).ok());

    let edit = read_spec(spec);
    let mut problem = edit.as_ref().err().cloned();
    // After an invalid edit the last valid spec stays in force, and changes to its Secret are still picked up.
    if let Some(spec) = edit.ok().or_else(|| Some(previous.as_ref()?.settings.spec.clone())) {
        let secret = look_up(spec.secret_ref.clone()).await?.and_then(|secret| {
            let unusable = |why| Reason::InvalidSecret.because(format!("{} {why}", spec.secret_ref));
            check_secret(spec.provider, secret.expose()).map(|()| secret).map_err(unusable)
        });
        let mut secrets = previous.as_ref().map(|previous| previous.settings.secrets.clone()).unwrap_or_default();
        if let Ok(secret) = &secret {
            secrets.advance(Some(secret.clone()), spec.rotation_grace.0, Timestamp::now());
        }
        let settings = SourceSettings { spec, secrets, is_secret_usable: secret.is_ok() };
        problem = problem.or(secret.err());
        if !previous.is_some_and(|previous| previous.is_current && previous.settings == settings) {
            sealed = Some(keyring.seal(name, &settings));
        }
    }

    let mut connection = database.connect().await?;
    let storable = |text: &str| connection.charset().escape(&crate::text::line(text, 1024)).into_owned();
    let row = SourceSpecRow {
        uid,
        generation,
        sealed,
        provider: storable(spec["provider"].as_str().unwrap_or_default()),
        suspend: spec["suspend"] == true,
        problem: problem.as_ref().map(|problem| storable(&problem.message)),
    };
    match stored.filter(|stored| stored.row == row) {
        Some(stored) => Ok((stored.revision, problem)),
        None => {
            let revision = connection.save_source(name, &row).await?;
            tracing::info!(source = %name, generation, "synced");
            Ok((revision, problem))
        }
    }
}
