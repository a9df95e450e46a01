//! Signs a subscription's requests with its current secret, and with the old ones that are being rotated out.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderName};
use jiff::Timestamp;
use outboxd::{Scheme, SignatureError, Signer};

use crate::resources::{CustomSigning, Encoding, SignedContent};

/// Formats random bytes as a Standard Webhooks secret.
pub fn standard_secret(random: [u8; 32]) -> String {
    format!("whsec_{}", BASE64_STANDARD.encode(random))
}

#[derive(Clone)]
pub struct SigningConfig {
    pub scheme: Scheme,
    /// A header that carries the timestamp, for a scheme whose signature does not cover it.
    unsigned_timestamp: Option<HeaderName>,
}

impl From<Scheme> for SigningConfig {
    fn from(scheme: Scheme) -> Self {
        Self { scheme, unsigned_timestamp: None }
    }
}

impl SigningConfig {
    /// Returns None if a header name or the prefix is not valid in an HTTP header.
    pub fn custom(spec: &CustomSigning) -> Option<Self> {
        let scheme = Scheme::custom(spec.header.parse().ok()?, spec.prefix.parse().ok()?);
        let scheme = if spec.encoding == Encoding::Base64 { scheme.base64() } else { scheme };
        let timestamp = spec.timestamp_header.as_deref().map(str::parse).transpose().ok()?;
        Some(match spec.content {
            SignedContent::Body => Self { scheme, unsigned_timestamp: timestamp },
            SignedContent::TimestampDotBody => scheme.timestamp(timestamp?).into(),
        })
    }

    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.scheme.headers().chain(&self.unsigned_timestamp)
    }
}

/// Signs with the current secret, and with each retired secret until its grace period ends.
pub struct RotatingSigner {
    /// The signers, each with the time until which it applies, earliest first. Each signer has the secrets of the one
    /// before it, minus the secret whose grace period has ended.
    signers: Vec<(Timestamp, Signer)>,
    unsigned_timestamp: Option<HeaderName>,
}

impl RotatingSigner {
    /// Each secret in `retired` comes with the time at which its grace period ends.
    pub fn new<'a>(
        config: SigningConfig,
        secret: &'a [u8],
        mut retired: Vec<(&'a [u8], Timestamp)>,
    ) -> Result<Self, SignatureError> {
        let SigningConfig { scheme, unsigned_timestamp } = config;
        retired.retain(|(secret, _)| Signer::new(scheme.clone(), [secret]).is_ok());
        retired.sort_by_key(|(_, until)| *until);
        retired.push((secret, Timestamp::MAX));
        let signers = (0..retired.len()).map(|ended| {
            let secrets = retired[ended..].iter().rev().map(|(secret, _)| secret);
            Ok((retired[ended].1, Signer::new(scheme.clone(), secrets)?))
        });
        Ok(Self { signers: signers.collect::<Result<_, _>>()?, unsigned_timestamp })
    }

    /// Adds the signature headers. `message_id` must be ASCII.
    pub fn sign(&self, message_id: &str, now: Timestamp, body: &[u8], headers: &mut HeaderMap) {
        if let Some((_, signer)) = self.signers.iter().find(|(until, _)| now < *until) {
            headers.extend(signer.sign(message_id, now.into(), body).expect("an id is ASCII"));
        }
        headers.extend(self.unsigned_timestamp.clone().map(|name| (name, now.as_second().into())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sign(config: SigningConfig, retired: &[(&[u8], i64)]) -> HeaderMap {
        let at = |second| Timestamp::from_second(second).unwrap();
        let retired = retired.iter().map(|(secret, until)| (*secret, at(*until))).collect();
        let (signer, mut headers) = (RotatingSigner::new(config, b"test-secret", retired).unwrap(), HeaderMap::new());
        signer.sign("msg_1", at(1777900000), br#"{"orderId":"o_1"}"#, &mut headers);
        headers
    }

    #[test]
    fn a_retired_secret_signs_after_the_current_one_until_its_grace_ends() {
        let headers = sign(Scheme::sloppy().into(), &[(b"old", 1777900001), (b"older", 1777900000), (b"", 1877900000)]);
        let signatures: Vec<_> = headers["sloppy-webhook-signature"].to_str().unwrap().split(',').collect();
        assert_eq!((signatures.len(), &signatures[0][..11]), (2, "v1=9476e3d2"));
    }

    #[test]
    fn a_custom_scheme_uses_the_secret_as_it_is_and_carries_one_signature() {
        let custom = |spec| {
            sign(SigningConfig::custom(&serde_saphyr::from_str(spec).unwrap()).unwrap(), &[(b"old", 1877900000)])
        };
        let plain = custom("{header: X-Sig, prefix: sha256=, timestampHeader: X-Time}");
        assert_eq!(plain["x-sig"], "sha256=f8398037ce4a6c2a949d267127c1ed34140c9bf5f0507020b1bc799c8f39d791");
        let timed = custom("{header: X-Sig, content: TimestampDotBody, timestampHeader: X-Time}");
        assert_eq!(timed["x-sig"], "9476e3d26e984819472bb5aebabfd99b123fb9035f7860b82af59bc644493098");
        assert_eq!([&plain["x-time"], &timed["x-time"]], ["1777900000"; 2]);
    }
}
