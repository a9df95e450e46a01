//! Decides whether a server's certificate is trusted.

use std::sync::{Arc, LazyLock};

use rustls::{
    CertificateError::{self, NotValidForName, NotValidForNameContext},
    DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::{
        WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
    },
    pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::{
    crypto,
    openssl_defaults::{Parsed, is_signature, public_key},
};

static SYSTEM_CERTIFICATES: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(SYSTEM_CERTIFICATES.iter().cloned());
    if roots.is_empty() {
        tracing::warn!("found no CA certificates, so https works only with tls.caSecretRef; set SSL_CERT_FILE");
    }
    Arc::new(roots)
});

static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| crypto().signature_verification_algorithms);

/// Whatever it trusts, the server must prove that it has the key of the certificate that it shows.
#[derive(Debug, Default)]
pub struct Trust {
    /// None if there are no roots.
    chain: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates that the user has listed in place of the system's roots.
    listed: Vec<CertificateDer<'static>>,
    has_revocations: bool,
    ignores_name: bool,
    ignores_certificate: bool,
}

impl Trust {
    pub fn system() -> Arc<Self> {
        static SYSTEM: LazyLock<Arc<Trust>> =
            LazyLock::new(|| Arc::new(Trust::new(None, Vec::new()).unwrap_or_default()));
        SYSTEM.clone()
    }

    /// Trusts the certificates of a PEM file. Returns None if it has none that can be read.
    pub fn of_pem(file: &[u8]) -> Option<Arc<Self>> {
        Self::new(Some(super::read_pem(file)?), Vec::new()).map(Arc::new)
    }

    /// Trusts `listed`, or else the system's roots. Returns None if no root, or some revocation list, cannot be read.
    pub fn new(
        listed: Option<Vec<CertificateDer<'static>>>,
        revocations: Vec<CertificateRevocationListDer<'static>>,
    ) -> Option<Self> {
        let store = |listed: &Vec<CertificateDer<'static>>| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(listed.iter().cloned());
            Arc::new(roots)
        };
        let (roots, has_revocations) =
            (listed.as_ref().map_or_else(|| SYSTEM_ROOTS.clone(), store), !revocations.is_empty());
        let chain = WebPkiServerVerifier::builder_with_provider(roots, Arc::new(crypto())).with_crls(revocations);
        let (chain, listed) = (Some(chain.build().ok()?), listed.unwrap_or_default());
        Some(Self { chain, listed, has_revocations, ..Self::default() })
    }

    pub fn any_certificate() -> Self {
        Self { ignores_certificate: true, ..Self::default() }
    }

    pub fn for_any_name(self) -> Self {
        Self { ignores_name: true, ..self }
    }

    /// Judges a certificate whose chain webpki has refused. Returns None if webpki's refusal stands.
    fn check_listed(&self, certificate: &CertificateDer, now: UnixTime) -> Option<Result<(), CertificateError>> {
        let parsed = Parsed::new(certificate)?;
        // An admin may have added a server's own certificate to the system's.
        let trusted = if self.listed.is_empty() { &*SYSTEM_CERTIFICATES } else { &self.listed };
        if trusted.contains(certificate) {
            return Some(parsed.check_use(now));
        }
        let issuer = self.listed.iter().filter_map(Parsed::new).find(|it| it.has_issued(&parsed, ALGORITHMS.all));
        // Only webpki reads revocation lists.
        issuer.filter(|_| !self.has_revocations).map(|_| parsed.check_use(now))
    }

    /// The common name counts only under listed certificates, and only if no CA has constraints that it would escape.
    fn check_name(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
    ) -> Result<(), Error> {
        let is_unconstrained = |issuer| Parsed::new(issuer).is_some_and(|issuer| !issuer.constrains_names());
        match Parsed::new(certificate).filter(|parsed| !parsed.has_alternative_names()) {
            _ if self.ignores_name => Ok(()),
            Some(parsed) if !self.listed.is_empty() && self.listed.iter().chain(chain).all(is_unconstrained) => {
                parsed.has_common_name(name).then_some(()).ok_or(NotValidForName.into())
            }
            Some(_) => Err(NotValidForName.into()),
            None => verify_server_name(&ParsedCertificate::try_from(certificate)?, name),
        }
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.ignores_certificate {
            return Ok(ServerCertVerified::assertion());
        }
        let chain = self.chain.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        match chain.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Ok(verified) => return Ok(verified),
            // webpki checks the name last, so this error means that the chain is valid.
            Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
            // These are the errors for a certificate that is marked as a CA, is of version 1, or is listed without its CA.
            Err(error @ Error::InvalidCertificate(CertificateError::Other(_) | CertificateError::UnknownIssuer)) => {
                self.check_listed(certificate, now).ok_or(error)??
            }
            Err(error) => return Err(error),
        }
        self.check_name(certificate, intermediates, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = key_of_unreadable(certificate) else {
            return verify_tls12_signature(message, certificate, signature, &ALGORITHMS);
        };
        let of_scheme = ALGORITHMS.mapping.iter().find(|(scheme, _)| *scheme == signature.scheme);
        let is_valid = of_scheme.is_some_and(|(_, it)| is_signature(&key, it, message, signature.signature()));
        is_valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match key_of_unreadable(certificate) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key, signature, &ALGORITHMS),
            None => verify_tls13_signature(message, certificate, signature, &ALGORITHMS),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ALGORITHMS.supported_schemes()
    }
}

/// Returns the public key of a certificate that rustls cannot read, as when it is of version 1.
fn key_of_unreadable(certificate: &CertificateDer) -> Option<rustls::pki_types::SubjectPublicKeyInfoDer<'static>> {
    ParsedCertificate::try_from(certificate).err().and_then(|_| public_key(certificate))
}
