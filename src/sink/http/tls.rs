//! Builds an endpoint's TLS configuration from its spec and Secrets.

use std::sync::Arc;

use rustls::{
    ClientConfig,
    pki_types::{CertificateDer, PrivateKeyDer},
    sign::CertifiedKey,
};

use crate::{
    resources::{HttpVersion, Problem, Reason, SecretRef, WebhookSubscriptionSpec},
    seal::Settings,
    tls::{self, IdentityError, Trust},
};

/// The certificates to trust, the one to present, and the protocols to offer. A `ClientConfig` allocates a session cache,
/// so one is built from these only when something is sent.
#[derive(Clone, Default)]
pub struct TlsSettings {
    trust: Option<Arc<Trust>>,
    identity: Option<Arc<CertifiedKey>>,
    pub is_http1_only: bool,
}

impl TlsSettings {
    pub fn new(spec: &WebhookSubscriptionSpec, settings: &Settings) -> Result<Self, Problem> {
        let trust = spec.tls.as_ref().and_then(|tls| tls.ca_secret_ref.as_ref()).map(|reference| {
            let trust = Trust::new(Some(certificates(reference, settings)?), Vec::new());
            trust.map(Arc::new).ok_or_else(|| invalid(reference, "holds no certificate that can be read"))
        });
        let identity = spec.tls.as_ref().and_then(|tls| tls.client_cert_refs()).map(|[chain, key]| {
            let certificates = certificates(&chain, settings)?;
            let mut keys = tls::read_pem::<PrivateKeyDer>(settings.secret(&key)?.expose())
                .ok_or_else(|| invalid(&key, "holds no unencrypted PEM private key"))?;
            tls::identity(certificates, keys.remove(0)).map_err(|error| match error {
                IdentityError::Certificate => invalid(&chain, &error.to_string()),
                IdentityError::Key => invalid(&key, &error.to_string()),
                IdentityError::Mismatch => invalid(&key, "is not the key of tls.crt, whose first certificate counts"),
            })
        });
        let is_http1_only = spec.http_version == Some(HttpVersion::Http1);
        Ok(Self { trust: trust.transpose()?, identity: identity.transpose()?, is_http1_only })
    }

    pub fn client_config(&self) -> ClientConfig {
        tls::client_config(self.trust.clone().unwrap_or_else(Trust::system), self.identity.clone())
    }
}

fn invalid(reference: &SecretRef, fault: &str) -> Problem {
    Reason::InvalidSecret.because(format!("{reference} {fault}"))
}

fn certificates(reference: &SecretRef, settings: &Settings) -> Result<Vec<CertificateDer<'static>>, Problem> {
    tls::read_pem(settings.secret(reference)?.expose()).ok_or_else(|| invalid(reference, "holds no PEM certificate"))
}
