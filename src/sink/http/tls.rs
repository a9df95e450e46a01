//! Builds an endpoint's TLS configuration from its spec and Secrets.

use std::{
    borrow::Cow,
    sync::{Arc, LazyLock},
};

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::{
    resources::{Problem, Reason, SecretRef, Tls},
    runtime::crypto,
    seal::Settings,
    text,
};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("found no CA certificates, so https works only with tls.caSecretRef; set SSL_CERT_FILE");
    }
    Arc::new(roots)
});

/// The CA certificates to trust and the client certificate to present. A `ClientConfig` allocates a session cache, so
/// one is built from these only when something is sent.
#[derive(Clone, Default)]
pub struct TlsSettings {
    roots: Option<Arc<RootCertStore>>,
    identity: Option<Arc<rustls::sign::CertifiedKey>>,
}

impl TlsSettings {
    pub fn new(spec: Option<&Tls>, settings: &Settings) -> Result<Self, Problem> {
        let Some(spec) = spec else { return Ok(Self::default()) };
        let roots = spec.ca_secret_ref.as_ref().map(|reference| {
            let mut roots = RootCertStore::empty();
            match roots.add_parsable_certificates(certificates(reference, settings)?) {
                (0, _) => Err(invalid(reference, "holds no certificate that can be read")),
                _ => Ok(Arc::new(roots)),
            }
        });
        let identity = spec.client_cert_refs().map(|[chain, key]| {
            let chain = certificates(&chain, settings)?;
            let private_key = PrivateKeyDer::from_pem_slice(pem(&key, settings)?.as_bytes())
                .map_err(|_| invalid(&key, "holds no unencrypted PEM private key"))?;
            rustls::sign::CertifiedKey::from_der(chain, private_key, &crypto())
                .map(Arc::new)
                .map_err(|_| invalid(&key, "is not the key of tls.crt, or is of a kind that is not supported"))
        });
        Ok(Self { roots: roots.transpose()?, identity: identity.transpose()? })
    }

    pub fn client_config(&self) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(Arc::new(crypto()))
            .with_safe_default_protocol_versions()
            .expect("ring supports them")
            .with_root_certificates(self.roots.clone().unwrap_or_else(|| SYSTEM_ROOTS.clone()));
        let mut config = match self.identity.clone() {
            Some(identity) => {
                builder.with_client_cert_resolver(Arc::new(rustls::sign::SingleCertAndKey::from(identity)))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config
    }
}

fn invalid(reference: &SecretRef, fault: &str) -> Problem {
    Reason::InvalidSecret.because(format!("{reference} {fault}"))
}

fn pem<'a>(reference: &SecretRef, settings: &'a Settings) -> Result<Cow<'a, str>, Problem> {
    Ok(text::decode_lossy(settings.secret(reference)?.expose()))
}

fn certificates(reference: &SecretRef, settings: &Settings) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem(reference, settings)?.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| invalid(reference, "holds no PEM certificate"))
}
