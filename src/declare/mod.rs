//! Declares a subscription: validates its spec, resolves what the spec refers to, seals the result and stores it.
//!
//! Nothing here knows where a spec comes from. The caller describes it as a [`Declaration`], and answers questions about
//! its surroundings as an [`Environment`]. The operator does both from the Kubernetes API.

mod environment;
pub mod event_type;
pub mod namespaces;
mod resolve;
pub mod source;

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::Value;

pub use self::environment::{Environment, GeneratedSecret, LostEdit, SecretHistory, Source};
use self::resolve::{Resolved, resolve};
use crate::{
    filter::selection::Selection,
    resources::{DeletionPolicy, Identity, Kind, Problem, REQUEUE, RESUME, ROTATE, Reason, Spec, Status},
    runtime::offload,
    sandbox::Unavailable,
    seal::{Keyring, Settings, UnsealError},
    sink,
    store::{
        self, Charset, Database,
        subscriptions::{Routing, SpecRow, Stored},
    },
};

/// The uid of everything that `outboxd dev` declares.
pub const LOCAL_UID: &str = "dev";

/// What someone wants a subscription to be.
pub struct Declaration<'a> {
    pub identity: &'a Identity,
    /// Differs from that of an earlier subscription with the same identity, which was deleted.
    pub uid: String,
    /// Rises with each edit of the spec.
    pub generation: i64,
    /// A new subscription gets the events that were published from this time on.
    pub created_at: Timestamp,
    pub spec: &'a Value,
    /// A new value under `RESUME`, `REQUEUE` or `ROTATE` asks for that action, once.
    pub annotations: &'a BTreeMap<String, String>,
}

/// What became of a declaration.
#[derive(Default)]
pub struct Outcome {
    /// Why the spec is not in force as it was written.
    pub problem: Option<Problem>,
    /// The fields of the status that describe the spec in force.
    pub status: Status,
    /// The filter in force, unless there is none that this release can read.
    pub selection: Option<Selection>,
    /// The fingerprint of the subscription's rows afterwards.
    pub fingerprint: i64,
}

/// Makes the database agree with a declaration. It writes nothing if the two agree already.
pub async fn declare<E: Environment>(
    database: &Database,
    keyring: &Keyring,
    environment: &E,
    declaration: &Declaration<'_>,
) -> Result<Outcome, E::Error> {
    let (identity, database) = (declaration.identity, database.for_tenant(&declaration.identity.tenant()));
    let mut connection = database.connect().await?;
    let stored = read_stored(&mut connection, declaration).await?;
    // The stored id is valid only in the epoch in which it was read.
    let (database, charset) = (database.in_epoch(connection.epoch()), connection.charset());
    drop(connection);

    let before = stored.as_ref().and_then(|stored| stored.row.clone());
    let unsealed =
        before.as_ref().and_then(|before| Some(keyring.unseal::<Settings>(identity, before.sealed.as_ref()?)));
    let is_sealed_by_newer = matches!(unsealed, Some(Err(UnsealError::TooNew)));
    let unsealed = unsealed.and_then(Result::ok);
    let previous = unsealed.as_ref().map(|unsealed| &unsealed.settings);

    let edit = validate::<E::Error>(&database, declaration).await?;
    let is_newer = |stored: &&Stored| stored.may_be_newer && (is_sealed_by_newer || stored.unreadable.is_some());
    let is_unedited = |before: &SpecRow| (&before.uid, before.generation) == (&declaration.uid, declaration.generation);
    if let Some(stored) = stored.as_ref().filter(is_newer)
        && (edit.is_err() || before.as_ref().is_some_and(is_unedited))
    {
        let why = "a newer operator has stored settings that this one does not understand, so they stay as they are; \
                   upgrade outboxd, or edit the spec to replace them";
        let problem = Some(Reason::NeedsNewerOperator.because(why));
        return Ok(Outcome { problem, fingerprint: stored.fingerprint, ..Outcome::default() });
    }

    let mut row = SpecRow {
        uid: declaration.uid.clone(),
        generation: declaration.generation,
        suspend: declaration.spec["suspend"] == true,
        ..before.clone().unwrap_or_default()
    };
    // No real receiver has a secret that was generated on a developer's machine, so nothing is lost with it.
    row.has_generated &= before.as_ref().is_some_and(|before| before.uid != LOCAL_UID || row.uid == LOCAL_UID);
    let requests = take_requests(declaration.annotations, &charset, &mut row.acted, before.is_some());
    // After an invalid edit the last valid spec stays in force, and changes to its Secrets are still picked up.
    let last_valid = previous
        .filter(|_| stored.as_ref().is_some_and(|stored| stored.selection.is_some()))
        .map(|previous| previous.spec.clone());
    let invalid = edit.as_ref().err().cloned();
    let resolved = match edit.ok().or(last_valid) {
        Some(spec) => {
            let rotate = requests.get(ROTATE).map(String::as_str);
            Some(resolve(environment, identity, spec, previous, row.has_generated, rotate).await?)
        }
        None => None,
    };

    let lost_edit = match stored.as_ref().zip(resolved.as_ref()) {
        Some((stored, resolved)) => environment.lost_edit(stored, &resolved.selection).await?,
        None => None,
    };
    let mut is_revised = false;
    if let Some(Resolved { settings, consents, is_rotation_pending, .. }) = &resolved {
        for (source, since) in consents {
            let relied_on_at = lost_edit.filter(|lost| lost.had_all_sources).map(|lost| lost.reported_at);
            database.connect().await?.note_consent(&identity.namespace, source, *since, relied_on_at).await?;
        }
        if *is_rotation_pending {
            // The request stays open, so that it is carried out once that is possible.
            row.acted.remove(ROTATE);
        }
        if !unsealed.as_ref().is_some_and(|unsealed| unsealed.is_current && unsealed.settings == *settings) {
            row.sealed = Some(keyring.seal(identity, settings));
        }
        is_revised = before.as_ref().is_none_or(|before| before.uid != row.uid)
            || previous.is_none_or(|previous| !previous.sends_like(settings));
        row.deletion_policy = settings.spec.common().deletion_policy;
        row.has_generated |= settings.signing.generated.is_some();
    }
    let blocking = resolved.as_ref().map_or(&invalid, |resolved| &resolved.blocking);
    row.problem = blocking.as_ref().map(|problem| charset.escape(&problem.message).into_owned());

    if let Some(stored) = &stored {
        act_on(&requests, &database, environment, stored.id).await?;
    }
    let fingerprint = match stored.as_ref().filter(|stored| is_up_to_date(stored, &row, resolved.as_ref())) {
        Some(stored) => stored.fingerprint,
        None => {
            let mut connection = database.connect().await?;
            let consents = connection.consents(&identity.namespace).await?;
            let routing = resolved.as_ref().map(|resolved| Routing {
                selection: &resolved.selection,
                order_by: resolved.settings.spec.order_by(),
                created_at: declaration.created_at,
                backfill: resolved.settings.spec.common().backfill.map(|span| span.0),
                consents: &consents,
                lost_edit_at: lost_edit.map(|lost| lost.reported_at),
            });
            let fingerprint = connection.save(identity, &row, routing, is_revised).await?;
            tracing::info!(subscription = %identity, generation = row.generation, "synced");
            fingerprint
        }
    };

    let Some(resolved) = resolved else { return Ok(Outcome { problem: invalid, fingerprint, ..Outcome::default() }) };
    let earlier_secret = previous.and_then(|previous| previous.signing.current.as_ref());
    if earlier_secret.is_some() && earlier_secret != resolved.settings.signing.current.as_ref() {
        environment.report("SigningSecretChanged", "requests are now signed with the new secret");
    }
    Ok(Outcome {
        status: resolved.describe(identity, row.has_generated),
        problem: invalid.or(resolved.blocking).or(resolved.unmet),
        selection: Some(resolved.selection),
        fingerprint,
    })
}

/// Reads the subscription's rows. If they have another uid, their subscription was deleted and made again without
/// anyone noticing, so its deletion policy is applied first.
async fn read_stored(
    connection: &mut store::Connection,
    declaration: &Declaration<'_>,
) -> store::Result<Option<Stored>> {
    let stored = connection.stored(declaration.identity).await?;
    let predecessor = stored.as_ref().and_then(|stored| stored.row.as_ref()).filter(|row| row.uid != declaration.uid);
    match predecessor.filter(|row| row.deletion_policy != DeletionPolicy::Hold) {
        Some(predecessor) => {
            connection.apply_deletion_policy(declaration.identity, Some(&predecessor.uid)).await?;
            connection.stored(declaration.identity).await
        }
        None => Ok(stored),
    }
}

/// The problem of a spec that `decode_strictly` has refused for the reason `why`.
fn undecodable(why: String) -> Problem {
    Reason::InvalidSpec.because(format!("the spec {why}"))
}

/// Decodes a spec, and checks all of it but its programs and what it refers to.
pub fn read_spec(kind: Kind, spec: &Value) -> Result<Spec, Problem> {
    let spec = kind.decode_strictly(spec).map_err(undecodable)?;
    sink::check_spec(&spec).map(|()| spec)
}

async fn validate<Error: From<store::Error> + From<Unavailable>>(
    database: &Database,
    declaration: &Declaration<'_>,
) -> Result<Result<Spec, Problem>, Error> {
    let (kind, spec) = (declaration.identity.kind, declaration.spec.clone());
    let spec = match offload::blocking(move || read_spec(kind, &spec)).await {
        Ok(spec) => spec,
        Err(problem) => return Ok(Err(problem)),
    };
    if !database.connect().await?.can_store(&Selection::of(&spec, Vec::new())).await? {
        let why = "a filter or a channel has a NUL, or a character that the database's encoding lacks; remove it";
        return Ok(Err(Reason::InvalidFilter.because(why)));
    }
    Ok(sink::check_programs(&spec, &declaration.identity.tenant()).await?.map(|()| spec))
}

/// Returns the resume, requeue and rotate annotations that have new values, and records those values in `acted`. For a
/// subscription that has no row yet there is nothing to act on, so the values are recorded but not returned.
fn take_requests(
    annotations: &BTreeMap<String, String>,
    charset: &Charset,
    acted: &mut BTreeMap<String, String>,
    has_row: bool,
) -> BTreeMap<&'static str, String> {
    let values = [RESUME, REQUEUE, ROTATE].into_iter().filter_map(|name| Some((name, annotations.get(name)?.clone())));
    values
        .filter(|(name, value)| {
            let noted = charset.escape(value).into_owned();
            let before = acted.insert((*name).to_owned(), noted.clone());
            before.is_none_or(|before| before != noted && before != *value) && has_row
        })
        .collect()
}

async fn act_on(
    requests: &BTreeMap<&'static str, String>,
    database: &Database,
    environment: &impl Environment,
    subscription: i64,
) -> store::Result<()> {
    if requests.contains_key(REQUEUE) {
        let mut connection = database.connect().await?;
        let bound = connection.bound(subscription).await?;
        let requeued = connection.requeue_failed(subscription, bound).await?;
        environment.report("Requeued", &format!("failed deliveries queued again: {requeued}"));
    }
    if requests.contains_key(RESUME) {
        database.connect().await?.resume(subscription).await?;
        environment.report("Resumed", "any suspension by outboxd is lifted, and retries are due now");
    }
    Ok(())
}

fn is_up_to_date(stored: &Stored, row: &SpecRow, resolved: Option<&Resolved>) -> bool {
    let is_routed = |resolved: &Resolved| {
        stored.selection.as_ref() == Some(&resolved.selection) && stored.order_by == resolved.settings.spec.order_by()
    };
    stored.is_intact
        && stored.deleted_at.is_none()
        && stored.row.as_ref() == Some(row)
        && resolved.is_none_or(is_routed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_annotation_asks_once_for_each_value_and_never_of_a_new_subscription() {
        let mut acted = BTreeMap::new();
        let mut asks = |value: &str, has_row| {
            let annotations = BTreeMap::from([(RESUME.to_owned(), value.to_owned())]);
            take_requests(&annotations, &Charset::default(), &mut acted, has_row).contains_key(RESUME)
        };
        assert_eq!([asks("1", false), asks("1", true), asks("2", true), asks("2", true)], [false, false, true, false]);
    }
}
