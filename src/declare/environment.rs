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

    /// If the author was told that `wanted` is in force, and the database has since lost that edit: when they were told.
    async fn lost_edit_at(&self, stored: &Stored, wanted: &Selection) -> Result<Option<Timestamp>, Self::Error>;

    /// Tells the author of something that was done. `reason` is one word.
    fn report(&self, reason: &'static str, message: &str);
}
