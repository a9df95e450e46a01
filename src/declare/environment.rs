//! What declaring a subscription needs to know about the place where it is declared.

use jiff::Timestamp;
use url::Url;

use crate::{
    filter::selection::Selection,
    resources::{Problem, SecretRef, Spec},
    sandbox::Unavailable,
    seal::{LocalService, SecretValue},
    store::{self, subscriptions::Stored},
};

/// What the database knows of a subscription's generated signing secret.
pub struct SecretHistory<'a> {
    /// The copy that is sealed in the subscription's row.
    pub sealed: Option<&'a SecretValue>,
    pub was_made: bool,
    /// A value of the `rotate` annotation that has not been acted on.
    pub rotate: Option<&'a str>,
}

/// A namespace whose events a subscription may read.
pub struct Source {
    pub namespace: String,
    /// The consent that allows it, unless it is the subscription's own: who gave it, and the latest time at which they
    /// can have done so. The admin's consent to read all namespaces is given by `*`.
    pub consent: Option<(String, Timestamp)>,
}

/// An edit that its author was told is in force, and that the database has since lost.
#[derive(Clone, Copy)]
pub struct LostEdit {
    pub reported_at: Timestamp,
    /// Whether the report also said that every namespace which the spec asks for had consented.
    pub had_all_sources: bool,
}

pub struct GeneratedSecret {
    pub value: SecretValue,
    /// Why it was not rotated as asked.
    pub unrotated: Option<Problem>,
}

/// The surroundings of one subscription. A `Problem` is for the subscription's author to fix. An `Error` means that the
/// question could not be answered, so the declaration has to be tried again.
pub trait Environment {
    type Error: From<store::Error> + From<Unavailable>;

    /// The namespaces that the spec asks for and may read, and a problem if it may not read some.
    async fn sources(&self, spec: &Spec) -> Result<(Vec<Source>, Option<Problem>), Self::Error>;

    /// The values of the secrets that the spec names, and a problem if some are missing or unusable.
    async fn secrets(&self, spec: &Spec) -> Result<(Vec<(SecretRef, SecretValue)>, Option<Problem>), Self::Error>;

    /// The signing secret of a spec that names none. It is made, restored or rotated if necessary.
    async fn generated_secret(
        &self,
        history: SecretHistory<'_>,
    ) -> Result<Result<GeneratedSecret, Problem>, Self::Error>;

    /// The hosts among `urls` that belong to the subscription's owner, and so may have private addresses.
    async fn services(&self, urls: &[Url]) -> Result<Vec<LocalService>, Self::Error>;

    /// Finds out whether `wanted` was in force before, although `stored` does not have it.
    async fn lost_edit(&self, stored: &Stored, wanted: &Selection) -> Result<Option<LostEdit>, Self::Error>;

    /// Tells the author of something that was done. `reason` is one word.
    fn report(&self, reason: &'static str, message: &str);
}
