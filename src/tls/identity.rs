//! Pairs a certificate with its private key.

use std::sync::Arc;

use rustls::{
    Error::InconsistentKeys,
    InconsistentKeys::{KeyMismatch, Unknown},
    pki_types::{CertificateDer, PrivateKeyDer},
    sign::CertifiedKey,
};

use super::{crypto, openssl_defaults::public_key};

/// Each message follows the name of the key, or for `Certificate` that of the certificate.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum IdentityError {
    #[error(
        "is a kind of key that is not supported; use RSA of 2048 to 4096 bits, ECDSA with P-256 or P-384, or Ed25519"
    )]
    Key,
    #[error("does not start with an X.509 certificate")]
    Certificate,
    #[error("is not the key of its certificate, which must come first in its file")]
    Mismatch,
}

pub fn identity(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<Arc<CertifiedKey>, IdentityError> {
    let key = crypto().key_provider.load_private_key(key).map_err(|_| IdentityError::Key)?;
    let identity = CertifiedKey::new(chain, key);
    let is_match = match identity.keys_match() {
        Ok(()) | Err(InconsistentKeys(Unknown)) => true,
        Err(InconsistentKeys(KeyMismatch)) => false,
        // rustls cannot read a version 1 certificate, but it is for the peer to judge one.
        Err(_) => {
            let certified = identity.cert.first().and_then(public_key).ok_or(IdentityError::Certificate)?;
            identity.key.public_key() == Some(certified)
        }
    };
    is_match.then(|| Arc::new(identity)).ok_or(IdentityError::Mismatch)
}
