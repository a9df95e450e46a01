//! What every TLS connection shares: which certificates are trusted, which one is presented, and words for failures.

mod identity;
mod messages;
mod openssl_defaults;
mod trust;

use std::sync::Arc;

use rustls::{
    ClientConfig,
    pki_types::pem::PemObject,
    sign::{CertifiedKey, SingleCertAndKey},
};

pub use self::{
    identity::{IdentityError, identity},
    messages::{Advice, describe},
    trust::Trust,
};

/// Returns the cryptography provider that every TLS connection uses.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds quickly and links statically")]
pub fn crypto() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub fn client_config(trust: Arc<Trust>, identity: Option<Arc<CertifiedKey>>) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto()))
        .with_safe_default_protocol_versions()
        .expect("ring supports them")
        .dangerous()
        .with_custom_certificate_verifier(trust);
    match identity {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
        None => builder.with_no_client_auth(),
    }
}

/// Returns all the items of one type in a PEM file, or None if it has none or is malformed.
pub fn read_pem<T: PemObject>(file: &[u8]) -> Option<Vec<T>> {
    let items: Result<Vec<T>, _> = T::pem_slice_iter(crate::text::decode_lossy(file).as_bytes()).collect();
    items.ok().filter(|items| !items.is_empty())
}
