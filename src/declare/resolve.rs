//! Turns a valid spec into the settings that a dispatcher sends with, by looking up all that the spec refers to.

use std::sync::Arc;

use jiff::Timestamp;

use super::{Environment, GeneratedSecret, SecretHistory};
use crate::{
    filter::selection::Selection,
    resources::{Identity, Problem, Reason, Spec, Status, generated_secret_name},
    seal::{Settings, SigningSecrets},
    sink,
};

pub struct Resolved {
    pub settings: Settings,
    pub selection: Selection,
    /// The consents that the selection relies on, as in `Source`.
    pub consents: Vec<(String, Timestamp)>,
    /// A problem that prevents all sending, such as a missing Secret.
    pub blocking: Option<Problem>,
    /// Something that the spec asks for and does not get, such as another namespace's events. Sending goes on.
    pub unmet: Option<Problem>,
    pub is_rotation_pending: bool,
}

/// `previous` are the settings that are stored now. `has_generated` and `rotate` are as in `SecretHistory`.
pub async fn resolve<E: Environment>(
    environment: &E,
    identity: &Identity,
    spec: Spec,
    previous: Option<&Settings>,
    has_generated: bool,
    rotate: Option<&str>,
) -> Result<Resolved, E::Error> {
    let (sources, mut unmet) = environment.sources(&spec).await?;
    let consents = sources.iter().filter_map(|source| source.consent.clone()).collect();
    let namespaces = sources.into_iter().map(|source| source.namespace).collect();
    let (secrets, mut blocking) = environment.secrets(&spec).await?;
    let mut signing: SigningSecrets = previous.map(|previous| previous.signing.clone()).unwrap_or_default();
    let mut settings = Settings { spec, secrets, signing: SigningSecrets::default(), services: Vec::new() };

    let mut is_rotation_pending = false;
    let secret = if settings.spec.generates_secret() {
        let history = SecretHistory { sealed: signing.generated.as_ref(), was_made: has_generated, rotate };
        environment.generated_secret(history).await?.map(|GeneratedSecret { value, unrotated }| {
            is_rotation_pending = unrotated.is_some();
            unmet = unmet.take().or(unrotated);
            signing.generated = Some(value.clone());
            Some(value)
        })
    } else {
        settings.spec.signing_secret().map(|reference| settings.secret(reference).cloned()).transpose()
    };
    // While the secret is missing or unusable, the last one stays current. It then still gets its grace period when a
    // new secret replaces it.
    settings.signing = signing.clone();
    match secret {
        Ok(secret) => {
            let grace = settings.spec.signing().map(|signing| signing.rotation_grace.0);
            settings.signing.advance(secret, grace.unwrap_or_default(), Timestamp::now());
        }
        Err(problem) => blocking = blocking.or(Some(problem)),
    }
    settings.services = environment.services(&sink::urls(&settings)).await?;
    blocking = blocking.or_else(|| sink::build(identity, &settings, &Arc::default()).err());
    if blocking.is_some() {
        settings.signing = signing;
    }
    Ok(Resolved {
        selection: Selection::of(&settings.spec, namespaces),
        settings,
        consents,
        blocking,
        unmet,
        is_rotation_pending,
    })
}

impl Resolved {
    /// The fields of the status that say where deliveries go, and which Secret signs them.
    pub fn describe(&self, identity: &Identity, has_generated: bool) -> Status {
        let spec = &self.settings.spec;
        let is_lost = self.blocking.as_ref().is_some_and(|problem| problem.reason == Reason::SigningSecretLost);
        let signing_secret_name = match spec.generates_secret() {
            true => (has_generated || is_lost).then(|| generated_secret_name(&identity.name)),
            false => spec.signing_secret().map(|reference| reference.name.clone()),
        };
        Status { signing_secret_name, ..sink::describe(&self.settings) }
    }
}
