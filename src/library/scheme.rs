//! The ways of signing a request.

use http::{HeaderName, HeaderValue};

/// Where an HMAC-SHA256 signature goes, what it covers, and how it is written.
#[derive(Clone, Debug)]
#[must_use]
pub struct Scheme {
    pub(super) header: HeaderName,
    pub(super) prefix: HeaderValue,
    pub(super) is_base64: bool,
    /// The values of these headers come before the body in what is signed, each followed by a dot.
    pub(super) id_header: Option<HeaderName>,
    pub(super) timestamp_header: Option<HeaderName>,
    /// What joins several signatures, if the header can carry more than one.
    pub(super) separator: Option<u8>,
    /// Whether the secret is decoded from base64 to get the HMAC key. Otherwise its own bytes are the key.
    pub(super) decodes_secret: bool,
}

impl Scheme {
    /// Standard Webhooks, outboxd's default. A secret is base64, with or without `whsec_`.
    pub fn standard_webhooks() -> Self {
        Self {
            id_header: Some(HeaderName::from_static("webhook-id")),
            separator: Some(b' '),
            decodes_secret: true,
            ..Self::from_static("webhook-signature", "v1,")
                .base64()
                .timestamp(HeaderName::from_static("webhook-timestamp"))
        }
    }

    /// The signing scheme of `format: S3Orchestrator`.
    pub fn s3_orchestrator() -> Self {
        Self::from_static("x-webhook-signature", "sha256=")
    }

    /// The signing scheme of `format: Sloppy`.
    pub fn sloppy() -> Self {
        let scheme = Self::from_static("sloppy-webhook-signature", "v1=");
        Self { separator: Some(b','), ..scheme.timestamp(HeaderName::from_static("sloppy-webhook-timestamp")) }
    }

    /// The signing scheme of `format: Zero`.
    pub fn zero() -> Self {
        Self::from_static("x-zero-signature", "sha256=").timestamp(HeaderName::from_static("x-zero-timestamp"))
    }

    /// The signing scheme of `format: DocStore`.
    pub fn docstore() -> Self {
        Self::from_static("x-docstore-signature", "sha256=")
    }

    /// The scheme of `signing.custom`: `header` holds `prefix`, followed by the body's signature in hex.
    pub fn custom(header: HeaderName, prefix: HeaderValue) -> Self {
        let (id_header, timestamp_header, separator) = (None, None, None);
        Self { header, prefix, is_base64: false, id_header, timestamp_header, separator, decodes_secret: false }
    }

    /// Writes the signature in base64.
    pub fn base64(self) -> Self {
        Self { is_base64: true, ..self }
    }

    /// Signs `<Unix seconds>.<body>` instead of the body alone, and sends the seconds in `header`.
    pub fn timestamp(self, header: HeaderName) -> Self {
        Self { timestamp_header: Some(header), ..self }
    }

    /// The headers that signing sets, starting with the signature's header.
    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        [&self.header].into_iter().chain(&self.id_header).chain(&self.timestamp_header)
    }

    fn from_static(header: &'static str, prefix: &'static str) -> Self {
        Self::custom(HeaderName::from_static(header), HeaderValue::from_static(prefix))
    }
}
