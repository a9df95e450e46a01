//! Checks the server certificates that openssl's usual commands make, which curl and libpq accept and webpki does not.
//!
//! `openssl req -x509` marks a certificate as a CA, `openssl x509 -req` makes one of version 1, and both put the host's name
//! only in the common name. Such a certificate counts only if the user has listed it, or has listed the CA that signed it.

use rustls::{
    CertificateError,
    pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime},
};
use x509_cert::{
    Certificate, Version,
    der::{
        Decode, Encode,
        oid::{
            ObjectIdentifier,
            db::{rfc4519::CN, rfc5280},
        },
    },
    ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage},
};

/// A certificate with any other critical extension has a restriction that is not checked here.
const UNDERSTOOD: [ObjectIdentifier; 4] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
];

pub type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

pub struct Parsed(Certificate);

/// Returns the public key of a certificate of any version.
pub fn public_key(certificate: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
    Parsed::new(certificate)?.public_key()
}

pub fn is_signature(key: &SubjectPublicKeyInfoDer, algorithms: Algorithms, message: &[u8], signature: &[u8]) -> bool {
    webpki::RawPublicKeyEntity::try_from(key)
        .is_ok_and(|key| algorithms.iter().any(|it| key.verify_signature(*it, message, signature).is_ok()))
}

impl Parsed {
    pub fn new(certificate: &CertificateDer) -> Option<Self> {
        Certificate::from_der(certificate).ok().map(Self)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'static>> {
        self.0.tbs_certificate.subject_public_key_info.to_der().ok().map(Into::into)
    }

    fn has_extension(&self, id: ObjectIdentifier) -> bool {
        self.0.tbs_certificate.extensions.iter().flatten().any(|extension| extension.extn_id == id)
    }

    pub fn has_alternative_names(&self) -> bool {
        self.has_extension(rfc5280::ID_CE_SUBJECT_ALT_NAME)
    }

    pub fn constrains_names(&self) -> bool {
        self.has_extension(rfc5280::ID_CE_NAME_CONSTRAINTS)
    }

    /// Checks the dates, and that the certificate is meant for servers.
    pub fn check_use(&self, now: UnixTime) -> Result<(), CertificateError> {
        let fields = &self.0.tbs_certificate;
        let serves = match fields.get::<ExtendedKeyUsage>() {
            Ok(purposes) => purposes.is_none_or(|(_, purposes)| purposes.0.contains(&rfc5280::ID_KP_SERVER_AUTH)),
            Err(_) => false,
        };
        if now.as_secs() < fields.validity.not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet)
        } else if now.as_secs() > fields.validity.not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired)
        } else if fields.extensions.iter().flatten().any(|it| it.critical && !UNDERSTOOD.contains(&it.extn_id)) {
            Err(CertificateError::UnhandledCriticalExtension)
        } else {
            serves.then_some(()).ok_or(CertificateError::InvalidPurpose)
        }
    }

    /// Whether this is a CA that has signed `other`. A CA with name constraints never counts, as only webpki checks those.
    pub fn has_issued(&self, other: &Self, algorithms: Algorithms) -> bool {
        let (own, issued) = (&self.0.tbs_certificate, &other.0.tbs_certificate);
        let is_ca = own.version == Version::V1 || matches!(own.get::<BasicConstraints>(), Ok(Some((_, it))) if it.ca);
        let may_sign = own.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, it)| it.key_cert_sign()));
        let is_signed = || {
            Some(is_signature(&self.public_key()?, algorithms, &issued.to_der().ok()?, other.0.signature.as_bytes()?))
        };
        own.subject == issued.issuer && is_ca && may_sign && !self.constrains_names() && is_signed() == Some(true)
    }

    /// As for curl, the last common name counts, and `*.` at its start stands for one label.
    pub fn has_common_name(&self, name: &ServerName) -> bool {
        let mut attributes = self.0.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
        let common_name = attributes.rfind(|attribute| attribute.oid == CN).map(|it| it.value.value());
        common_name.and_then(|it| str::from_utf8(it).ok()).is_some_and(|pattern| covers(pattern, name))
    }
}

fn covers(pattern: &str, name: &ServerName) -> bool {
    let (pattern, host) = (pattern.trim_end_matches('.'), name.to_str());
    let host = host.trim_end_matches('.');
    match (pattern.strip_prefix("*."), name) {
        (Some(parent), ServerName::DnsName(_)) => {
            parent.contains('.') && host.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent))
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_label_of_a_name() {
        for (pattern, host, expected) in [
            ("Billing", "billing.", true),
            ("10.0.0.1", "10.0.0.1", true),
            ("*.shop.example", "a.shop.example", true),
            ("*.shop.example", "a.b.shop.example", false),
            ("*.shop.example", "shop.example", false),
            ("*.example", "shop.example", false),
            ("*.0.0.1", "10.0.0.1", false),
            ("billing\0.evil.example", "billing", false),
        ] {
            assert_eq!(covers(pattern, &host.try_into().unwrap()), expected, "{pattern} {host}");
        }
    }
}
