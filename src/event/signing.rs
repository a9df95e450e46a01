//! HMAC-SHA256 signatures.

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use sha2::Sha256;

use crate::resources::{CustomSigning, Encoding, SignedContent};

const SECRET_PREFIX: &str = "whsec_";
const WEBHOOK_SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");

pub fn standard_secret(random: [u8; 32]) -> String {
    format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(random))
}

/// Where a signature goes, and how it is written.
pub struct Recipe {
    header: HeaderName,
    timestamp_header: Option<HeaderName>,
    prefix: String,
    encoding: Encoding,
    content: Content,
    /// What joins several signatures, if the header can carry more than one.
    separator: Option<char>,
    /// Whether the key is the secret's base64 decoded, rather than its own bytes.
    decodes_secret: bool,
}

enum Content {
    Body,
    TimestampDotBody,
    IdDotTimestampDotBody,
}

impl Recipe {
    pub fn standard() -> Self {
        Self {
            header: WEBHOOK_SIGNATURE,
            timestamp_header: None,
            prefix: "v1,".to_owned(),
            encoding: Encoding::Base64,
            content: Content::IdDotTimestampDotBody,
            separator: Some(' '),
            decodes_secret: true,
        }
    }

    /// None if a name or the prefix cannot stand in a header.
    pub fn custom(spec: &CustomSigning) -> Option<Self> {
        HeaderValue::from_str(&spec.prefix).ok()?;
        Some(Self {
            header: spec.header.parse().ok()?,
            timestamp_header: spec.timestamp_header.as_deref().map(str::parse).transpose().ok()?,
            prefix: spec.prefix.clone(),
            encoding: spec.encoding,
            content: match spec.content {
                SignedContent::Body => Content::Body,
                SignedContent::TimestampDotBody => Content::TimestampDotBody,
            },
            separator: None,
            decodes_secret: false,
        })
    }

    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        [&self.header].into_iter().chain(&self.timestamp_header)
    }

    fn key(&self, secret: &[u8]) -> Result<Hmac<Sha256>, BadSecret> {
        let key = if self.decodes_secret {
            let encoded = secret.strip_prefix(SECRET_PREFIX.as_bytes()).unwrap_or(secret);
            BASE64_STANDARD.decode(encoded).map_err(|_| BadSecret::NotBase64)?
        } else {
            secret.to_vec()
        };
        Hmac::new_from_slice(&key).ok().filter(|_| !key.is_empty()).ok_or(BadSecret::Empty)
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadSecret {
    #[error("is empty")]
    Empty,
    #[error(
        "is not base64, with or without whsec_, as Standard Webhooks needs; make one with `openssl rand -base64 32`, \
         or use signing.custom"
    )]
    NotBase64,
}

pub struct Signer {
    recipe: Recipe,
    /// The current key first, then older ones, each with the end of its grace.
    keys: Vec<(Hmac<Sha256>, Timestamp)>,
}

impl Signer {
    pub fn new<'a>(
        recipe: Recipe,
        secret: &[u8],
        retired: impl Iterator<Item = (&'a [u8], Timestamp)>,
    ) -> Result<Self, BadSecret> {
        let mut keys = vec![(recipe.key(secret)?, Timestamp::MAX)];
        if recipe.separator.is_some() {
            keys.extend(retired.filter_map(|(secret, until)| Some((recipe.key(secret).ok()?, until))));
        }
        Ok(Self { recipe, keys })
    }

    pub fn sign(&self, message_id: &str, now: Timestamp, body: &[u8], headers: &mut HeaderMap) {
        let Recipe { header, timestamp_header, prefix, encoding, content, separator, .. } = &self.recipe;
        let lead = match content {
            Content::Body => String::new(),
            Content::TimestampDotBody => format!("{}.", now.as_second()),
            Content::IdDotTimestampDotBody => format!("{message_id}.{}.", now.as_second()),
        };
        let mut signatures = String::new();
        for (key, _) in self.keys.iter().filter(|(_, until)| now < *until) {
            let digest = key.clone().chain_update(&lead).chain_update(body).finalize().into_bytes();
            signatures.extend(separator.filter(|_| !signatures.is_empty()));
            signatures.push_str(prefix);
            match encoding {
                Encoding::Hex => signatures.push_str(&hex::encode(digest)),
                Encoding::Base64 => BASE64_STANDARD.encode_string(digest, &mut signatures),
            }
        }
        headers.insert(header, signatures.try_into().expect("the prefix was checked, and the rest is ASCII"));
        if let Some(timestamp_header) = timestamp_header {
            headers.insert(timestamp_header, now.as_second().into());
        }
    }
}

/// Why a request's Standard Webhooks signature is not good.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Forgery {
    #[error("a webhook-id, webhook-timestamp or webhook-signature header is missing")]
    Unsigned,
    #[error("the timestamp is more than 5 minutes off")]
    Stale,
    #[error("no signature matches the secret")]
    Mismatch,
}

impl Signer {
    /// For a signer of the standard recipe.
    pub fn verify(&self, headers: &HeaderMap, body: &[u8], now: Timestamp) -> Result<(), Forgery> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).ok_or(Forgery::Unsigned);
        let (id, time, signatures) =
            (header("webhook-id")?, header("webhook-timestamp")?, header("webhook-signature")?);
        time.parse::<i64>().ok().filter(|second| second.abs_diff(now.as_second()) <= 300).ok_or(Forgery::Stale)?;
        let mac = self.keys[0].0.clone().chain_update(format!("{id}.{time}.")).chain_update(body);
        let mut digests =
            signatures.split(' ').filter_map(|signature| BASE64_STANDARD.decode(signature.strip_prefix("v1,")?).ok());
        digests.any(|digest| mac.clone().verify_slice(&digest).is_ok()).then_some(()).ok_or(Forgery::Mismatch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &[u8] = b"whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
    const SIGNATURE: &str = "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=";

    fn sign(recipe: Recipe, secret: &[u8], retired: &[(&[u8], i64)], now: i64, body: &str) -> HeaderMap {
        let at = |second| Timestamp::from_second(second).unwrap();
        let signer = Signer::new(recipe, secret, retired.iter().map(|(secret, until)| (*secret, at(*until)))).unwrap();
        let mut headers = HeaderMap::new();
        signer.sign("msg_p5jXN8AQM9LWM0D4loKWxJek", at(now), body.as_bytes(), &mut headers);
        headers
    }

    fn standard(secret: &[u8], retired: &[(&[u8], i64)]) -> String {
        let headers = sign(Recipe::standard(), secret, retired, 1614265330, r#"{"test": 2432232314}"#);
        headers[WEBHOOK_SIGNATURE].to_str().unwrap().to_owned()
    }

    #[test]
    fn matches_the_standard_webhooks_vector_with_or_without_the_prefix() {
        assert_eq!(standard(SECRET, &[]), SIGNATURE);
        assert_eq!(standard(&SECRET[6..], &[]), SIGNATURE);
    }

    #[test]
    fn a_retired_secret_signs_until_its_grace_ends() {
        assert!(standard(b"bmV3", &[(SECRET, 1614265331)]).ends_with(&format!(" {SIGNATURE}")));
        assert!(!standard(b"bmV3", &[(SECRET, 1614265330)]).contains(' '));
    }

    #[test]
    fn a_standard_secret_must_be_base64() {
        assert_eq!(Recipe::standard().key(b"hunter2!").err(), Some(BadSecret::NotBase64));
        assert_eq!(Recipe::standard().key(b"whsec_").err(), Some(BadSecret::Empty));
    }

    #[test]
    fn a_custom_scheme_uses_the_secret_as_it_is_and_carries_one_signature() {
        let custom = |spec| {
            let recipe = Recipe::custom(&serde_saphyr::from_str(spec).unwrap()).unwrap();
            sign(recipe, b"test-secret", &[(b"old", 1877900000)], 1777900000, r#"{"orderId":"o_1"}"#)
        };
        assert_eq!(
            custom("{header: X-Sig, prefix: sha256=}")["x-sig"],
            "sha256=f8398037ce4a6c2a949d267127c1ed34140c9bf5f0507020b1bc799c8f39d791"
        );
        let timed = custom("{header: X-Sig, content: TimestampDotBody, timestampHeader: X-Time}");
        assert_eq!(timed["x-sig"], "9476e3d26e984819472bb5aebabfd99b123fb9035f7860b82af59bc644493098");
        assert_eq!(timed["x-time"], "1777900000");
    }
}
