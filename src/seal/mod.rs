//! Defines the settings that the operator passes to dispatchers, encrypted, through the database.

mod endpoint;
mod keyring;

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use secrecy::{ExposeSecret, SecretSlice};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use self::keyring::Sealable;
pub use self::{
    endpoint::EndpointSettings,
    keyring::{Keyring, UnsealError},
};
use crate::resources::{Identity, Problem, Reason, SecretRef, SourceName, Spec, WebhookSourceSpec};

/// The maximum number of retired signing secrets that are kept. Each one adds a signature to every request.
const MAX_RETIRED: usize = 3;

/// Everything that a dispatcher needs in order to send: a spec, and what the operator looked up for it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub spec: Spec,
    pub secrets: Vec<(SecretRef, SecretValue)>,
    pub signing: SigningSecrets,
    pub services: Vec<LocalService>,
}

impl Sealable for Settings {
    type Owner = Identity;
}

impl Settings {
    /// Whether both settings send in the same way, so that an attempt that failed with one would fail with the other.
    pub fn sends_like(&self, other: &Self) -> bool {
        (&self.spec, &self.secrets, &self.signing.current, &self.services)
            == (&other.spec, &other.secrets, &other.signing.current, &other.services)
    }

    pub fn secret(&self, reference: &SecretRef) -> Result<&SecretValue, Problem> {
        let found = self.secrets.iter().find(|(known, _)| known == reference);
        found.map(|(_, value)| value).ok_or_else(|| Reason::SecretNotFound.because(format!("{reference} is missing")))
    }
}

/// Everything that a dispatcher needs in order to check the requests to a WebhookSource.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SourceSettings {
    pub spec: WebhookSourceSpec,
    /// While the Secret is missing or unusable, these are the last good ones, so that a new secret can retire them.
    pub secrets: SigningSecrets,
    pub is_secret_usable: bool,
}

impl Sealable for SourceSettings {
    type Owner = SourceName;
}

impl SourceSettings {
    /// The current secret, and those whose grace period has not ended.
    pub fn accepted_secrets(&self, now: Timestamp) -> impl Iterator<Item = &[u8]> {
        let grace = self.spec.rotation_grace.0;
        let retired = self.secrets.retired.iter().filter(move |(_, at)| now.duration_since(*at).unsigned_abs() < grace);
        self.secrets.current.iter().chain(retired.map(|(secret, _)| secret)).map(SecretValue::expose)
    }
}

/// A Service of the subscription's own namespace that one of its URLs names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LocalService {
    /// The host as the URL spells it.
    pub host: String,
    /// The fully qualified DNS name, such as `billing.shop.svc.cluster.local`.
    pub full_name: String,
    /// This is empty for a headless Service, whose pods are found by DNS.
    pub cluster_ips: Vec<std::net::IpAddr>,
}

/// The secrets that sign requests. A replaced secret still signs for a grace period, so that the receiver has time to
/// switch to the new one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SigningSecrets {
    pub current: Option<SecretValue>,
    /// Earlier secrets, newest first, each with the time when it was replaced.
    pub retired: Vec<(SecretValue, Timestamp)>,
    /// The secret that the operator made, kept so that a lost Secret can be restored.
    pub generated: Option<SecretValue>,
}

impl SigningSecrets {
    /// What signs a request that is only shown. The secret is the word "placeholder" in base64.
    pub fn placeholder() -> Self {
        Self { current: Some(SecretValue::new(b"whsec_cGxhY2Vob2xkZXI=")), ..Self::default() }
    }

    /// Makes `secret` the current secret, and retires the one that it replaces. It also drops the retired secrets whose
    /// `grace` period has ended.
    pub fn advance(&mut self, secret: Option<SecretValue>, grace: Duration, now: Timestamp) {
        if self.current != secret {
            let replaced = std::mem::replace(&mut self.current, secret);
            self.retired.splice(..0, replaced.map(|replaced| (replaced, now)));
        }
        let is_in_grace = |replaced_at: &Timestamp| now.duration_since(*replaced_at).unsigned_abs() < grace;
        self.retired.retain(|(secret, replaced_at)| is_in_grace(replaced_at) && Some(secret) != self.current.as_ref());
        self.retired.truncate(MAX_RETIRED);
    }
}

/// Bytes from a Secret. `Debug` does not show them, and they are wiped when dropped.
#[derive(Clone, Debug)]
pub struct SecretValue(SecretSlice<u8>);

impl SecretValue {
    /// Removes one trailing newline, which `echo` and editors tend to leave in a Secret's value.
    pub fn new(bytes: &[u8]) -> Self {
        let line = bytes.strip_suffix(b"\n").map(|line| line.strip_suffix(b"\r").unwrap_or(line));
        Self(line.unwrap_or(bytes).to_vec().into())
    }

    pub fn expose(&self) -> &[u8] {
        self.0.expose_secret()
    }
}

impl PartialEq for SecretValue {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}

impl Serialize for SecretValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(self.expose()))
    }
}

impl<'de> Deserialize<'de> for SecretValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)?;
        Ok(Self(bytes.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_trailing_newline_is_dropped() {
        for (stored, used) in [("a\n", "a"), ("a\r\n", "a"), ("a\n\n", "a\n"), (" a ", " a ")] {
            assert_eq!(SecretValue::new(stored.as_bytes()).expose(), used.as_bytes());
        }
    }

    #[test]
    fn a_replaced_secret_is_kept_for_the_grace_and_revoked_by_none() {
        let mut secrets = SigningSecrets::default();
        let mut retired_after = |secret: &str, grace, second| {
            let now = Timestamp::from_second(second).unwrap();
            secrets.advance(Some(SecretValue::new(secret.as_bytes())), Duration::from_secs(grace), now);
            secrets.retired.iter().map(|(secret, _)| secret.expose()[0] as char).collect::<String>()
        };
        assert_eq!(retired_after("a", 10, 0), "");
        assert_eq!(retired_after("b", 10, 1), "a");
        assert_eq!(retired_after("c", 10, 5), "ba");
        assert_eq!(retired_after("c", 10, 11), "b");
        assert_eq!(retired_after("c", 0, 11), "");
        assert_eq!(retired_after("c", 10, 12), "");
    }
}
