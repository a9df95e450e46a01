//! Making and checking signatures.

use std::{
    fmt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::Sha256;

use super::scheme::Scheme;

const DIGEST_BYTES: usize = 32;

/// Signs and verifies requests with one or more secrets.
///
/// ```
/// use outboxd::{Scheme, Signer};
///
/// let (body, now) = (br#"{"total": 120}"#, std::time::SystemTime::now());
/// let headers = Signer::new(Scheme::standard_webhooks(), ["whsec_b2xk"])?.sign("msg_1", now, body)?;
///
/// let receiver = Signer::new(Scheme::standard_webhooks(), ["whsec_bmV3", "whsec_b2xk"])?;
/// receiver.verify(&headers, body, now)?;
/// assert!(receiver.verify(&headers, b"{}", now).is_err());
/// # Ok::<(), outboxd::SignatureError>(())
/// ```
#[derive(Clone)]
pub struct Signer {
    scheme: Scheme,
    keys: Vec<Hmac<Sha256>>,
    tolerance: Duration,
}

/// Why a secret cannot be used, or a request is not to be trusted. It never holds a secret or a signature.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SignatureError {
    /// There is no secret, or one is empty.
    EmptySecret,
    /// Standard Webhooks needs a secret in base64.
    SecretNotBase64,
    /// The request lacks this header.
    MissingHeader(HeaderName),
    /// This header's value does not have the scheme's form.
    MalformedHeader(HeaderName),
    /// The signature is right, but the timestamp is this far from now, which is more than the tolerance.
    Stale(Duration),
    /// No signature was made of this request with any of the secrets.
    Mismatch,
}

use SignatureError::{EmptySecret, MalformedHeader, Mismatch, MissingHeader, SecretNotBase64, Stale};

impl Signer {
    /// The current secret comes first, and then any that are being rotated out.
    ///
    /// # Errors
    ///
    /// If there is no secret, or the scheme cannot use one of them.
    pub fn new(scheme: Scheme, secrets: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Self, SignatureError> {
        let key = |secret: &[u8]| {
            let key = match scheme.decodes_secret {
                true => BASE64_STANDARD.decode(secret.strip_prefix(b"whsec_").unwrap_or(secret)),
                false => Ok(secret.to_vec()),
            };
            let key = key.map_err(|_| SecretNotBase64)?;
            Hmac::new_from_slice(&key).ok().filter(|_| !key.is_empty()).ok_or(EmptySecret)
        };
        let keys: Vec<_> = secrets.into_iter().map(|secret| key(secret.as_ref())).collect::<Result<_, _>>()?;
        if keys.is_empty() { Err(EmptySecret) } else { Ok(Self { scheme, keys, tolerance: Duration::from_secs(300) }) }
    }

    /// How far from now, either way, [`verify`](Self::verify) lets a timestamp be. By default five minutes.
    #[must_use]
    pub fn tolerance(self, tolerance: Duration) -> Self {
        Self { tolerance, ..self }
    }

    /// The headers that sign a body. A scheme that has room for one signature only uses the first secret, and only
    /// Standard Webhooks uses the id.
    ///
    /// # Errors
    ///
    /// If the id cannot stand in a header.
    pub fn sign(&self, id: &str, now: SystemTime, body: &[u8]) -> Result<HeaderMap, SignatureError> {
        let Scheme { header, prefix, is_base64, id_header, timestamp_header, separator, .. } = &self.scheme;
        let mut headers = HeaderMap::with_capacity(3);
        if let Some(name) = id_header {
            headers.insert(name, id.try_into().map_err(|_| MalformedHeader(name.clone()))?);
        }
        if let Some(name) = timestamp_header {
            headers.insert(name, unix_seconds(now).into());
        }
        let mut signatures = Vec::with_capacity(prefix.len() + 2 * DIGEST_BYTES);
        for key in self.keys.iter().take(separator.map_or(1, |_| usize::MAX)) {
            let digest = self.mac(key, &headers, body)?.finalize().into_bytes();
            signatures.extend(separator.filter(|_| !signatures.is_empty()));
            signatures.extend(prefix.as_bytes());
            signatures.extend(if *is_base64 { BASE64_STANDARD.encode(digest) } else { hex::encode(digest) }.bytes());
        }
        headers.insert(header, signatures.try_into().map_err(|_| MalformedHeader(header.clone()))?);
        Ok(headers)
    }

    /// Checks a request, whose body must be the bytes that arrived. One signature by one of the secrets is enough.
    /// Signatures are compared in constant time.
    ///
    /// # Errors
    ///
    /// If the request is not to be trusted.
    pub fn verify(&self, headers: &HeaderMap, body: &[u8], now: SystemTime) -> Result<(), SignatureError> {
        let digests = self.digests(headers)?;
        let sent_at = self.scheme.timestamp_header.as_ref().map(|name| {
            let seconds = required(headers, name)?.to_str().ok().and_then(|text| text.parse::<u64>().ok());
            seconds.ok_or_else(|| MalformedHeader(name.clone()))
        });
        let distance = sent_at.transpose()?.map(|sent_at| Duration::from_secs(sent_at.abs_diff(unix_seconds(now))));
        for key in &self.keys {
            let mac = self.mac(key, headers, body)?;
            if digests.iter().any(|digest| mac.clone().verify_slice(digest).is_ok()) {
                return distance.filter(|distance| *distance > self.tolerance).map_or(Ok(()), |far| Err(Stale(far)));
            }
        }
        Err(Mismatch)
    }

    fn mac(&self, key: &Hmac<Sha256>, headers: &HeaderMap, body: &[u8]) -> Result<Hmac<Sha256>, SignatureError> {
        let mut mac = key.clone();
        for name in self.scheme.id_header.iter().chain(&self.scheme.timestamp_header) {
            mac = mac.chain_update(required(headers, name)?).chain_update(".");
        }
        Ok(mac.chain_update(body))
    }

    /// Signatures of other versions than the scheme's are passed over.
    fn digests(&self, headers: &HeaderMap) -> Result<Vec<Vec<u8>>, SignatureError> {
        let Scheme { header, prefix, is_base64, separator, .. } = &self.scheme;
        required(headers, header)?;
        let values = headers.get_all(header).into_iter();
        let digests: Vec<Vec<u8>> = values
            .flat_map(|value| value.as_bytes().split(|byte| Some(*byte) == *separator))
            .filter_map(|signature| signature.trim_ascii().strip_prefix(prefix.as_bytes().trim_ascii_start()))
            .filter_map(|text| if *is_base64 { BASE64_STANDARD.decode(text).ok() } else { hex::decode(text).ok() })
            .filter(|digest| digest.len() == DIGEST_BYTES)
            .collect();
        if digests.is_empty() { Err(MalformedHeader(header.clone())) } else { Ok(digests) }
    }
}

fn required<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a HeaderValue, SignatureError> {
    headers.get(name).ok_or_else(|| MissingHeader(name.clone()))
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signer").field("scheme", &self.scheme).finish_non_exhaustive()
    }
}

impl fmt::Display for SignatureError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            EmptySecret => write!(f, "the secret is empty"),
            SecretNotBase64 => {
                write!(f, "the secret is not base64, with or without whsec_, as Standard Webhooks needs")
            }
            MissingHeader(name) => write!(f, "the header {name} is missing"),
            MalformedHeader(name) => write!(f, "the header {name} does not have the scheme's form"),
            Stale(distance) => {
                write!(f, "the timestamp is {} seconds from now, beyond the tolerance", distance.as_secs())
            }
            Mismatch => write!(f, "no signature matches the body and the secret"),
        }
    }
}

impl std::error::Error for SignatureError {}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = br#"{"orderId":"o_1"}"#;
    const OF_BODY: &str = "f8398037ce4a6c2a949d267127c1ed34140c9bf5f0507020b1bc799c8f39d791";
    const WITH_TIME: &str = "9476e3d26e984819472bb5aebabfd99b123fb9035f7860b82af59bc644493098";

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn schemes() -> [Scheme; 6] {
        let custom = Scheme::custom("x-sig".parse().unwrap(), "HMAC ".parse().unwrap()).base64();
        [
            Scheme::standard_webhooks(),
            Scheme::sloppy(),
            Scheme::zero(),
            Scheme::s3_orchestrator(),
            Scheme::docstore(),
            custom,
        ]
    }

    #[test]
    fn the_published_vectors_hold() {
        for (scheme, header, expected) in [
            (Scheme::s3_orchestrator(), "x-webhook-signature", format!("sha256={OF_BODY}")),
            (Scheme::docstore(), "x-docstore-signature", format!("sha256={OF_BODY}")),
            (Scheme::sloppy(), "sloppy-webhook-signature", format!("v1={WITH_TIME}")),
            (Scheme::zero(), "x-zero-signature", format!("sha256={WITH_TIME}")),
        ] {
            let headers = Signer::new(scheme, ["test-secret"]).unwrap().sign("", at(1777900000), BODY).unwrap();
            assert_eq!(headers[header], expected);
        }
        for secret in ["whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw", "MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"] {
            let signer = Signer::new(Scheme::standard_webhooks(), [secret]).unwrap();
            let headers = signer.sign("msg_p5jXN8AQM9LWM0D4loKWxJek", at(1614265330), br#"{"test": 2432232314}"#);
            assert_eq!(headers.unwrap()["webhook-signature"], "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
        }
    }

    #[test]
    fn any_secret_verifies_and_only_some_schemes_carry_several_signatures() {
        for (index, scheme) in schemes().into_iter().enumerate() {
            let signer = |secrets: &[&str]| Signer::new(scheme.clone(), secrets).unwrap();
            let headers = signer(&["bmV3", "b2xk"]).sign("msg_1", at(1000), BODY).unwrap();
            assert_eq!(signer(&["eHh4", "bmV3"]).verify(&headers, BODY, at(1000)), Ok(()));
            assert_eq!(signer(&["b2xk"]).verify(&headers, BODY, at(1000)).is_ok(), index < 2);
            assert_eq!(signer(&["bmV3"]).verify(&headers, b"{}", at(1000)), Err(Mismatch));
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let signer = Signer::new(Scheme::zero(), ["s"]).unwrap();
        let signed = signer.sign("", at(1000), BODY).unwrap();
        let verdicts = [699, 700, 1300, 1301].map(|now| signer.verify(&signed, BODY, at(now)).err());
        let stale = Some(Stale(Duration::from_secs(301)));
        assert_eq!(verdicts, [stale.clone(), None, None, stale]);
        assert_eq!(signer.clone().tolerance(Duration::MAX).verify(&signed, BODY, at(9999)), Ok(()));

        let (time, signature) = ("x-zero-timestamp", "x-zero-signature");
        let name = HeaderName::from_static;
        for (header, value, expected) in [
            (time, Some("1001"), Mismatch),
            (time, Some("soon"), MalformedHeader(name(time))),
            (time, None, MissingHeader(name(time))),
            (signature, Some("sha256=00"), MalformedHeader(name(signature))),
            (signature, None, MissingHeader(name(signature))),
        ] {
            let mut headers = signed.clone();
            headers.remove(header);
            headers.extend(value.map(|value| (name(header), value.parse().unwrap())));
            assert_eq!(signer.verify(&headers, BODY, at(1000)), Err(expected));
        }
        let standard = |secrets: &[&str]| Signer::new(Scheme::standard_webhooks(), secrets).unwrap_err();
        assert_eq!(
            [standard(&["a!"]), standard(&["whsec_"]), standard(&[])],
            [SecretNotBase64, EmptySecret, EmptySecret]
        );
    }
}
