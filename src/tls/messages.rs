//! Says why a TLS connection failed, and what to do. rustls's own messages are mostly the names of its enum variants.

use rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

/// The names of the settings that a message may point to.
pub struct Advice {
    pub ca: &'static str,
    pub client_certificate: &'static str,
}

pub fn describe(error: &Error, Advice { ca, client_certificate }: &Advice) -> String {
    const NEEDS: &str = "outboxd needs TLS 1.2 or 1.3, with ECDHE and either AES-GCM or ChaCha20";
    match error {
        Error::InvalidCertificate(fault) => format!("the server's certificate {}", describe_certificate(fault, ca)),
        Error::NoCertificatesPresented => "the server showed no certificate; give it one".to_owned(),
        Error::AlertReceived(Alert::CertificateRequired) => {
            format!("the server wants a client certificate; set {client_certificate}")
        }
        Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnknownCA
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::AccessDenied
            | Alert::DecryptError,
        ) => format!("the server refused the client certificate; check {client_certificate}, and which CAs it trusts"),
        // In TLS 1.2 a server sends this alert for both causes.
        Error::AlertReceived(Alert::HandshakeFailure) => format!(
            "the server ended the handshake; either it wants a client certificate ({client_certificate}), or it is too old: {NEEDS}"
        ),
        Error::AlertReceived(Alert::ProtocolVersion | Alert::InsufficientSecurity) | Error::PeerIncompatible(_) => {
            format!("the server has no protocol version or cipher in common with us; {NEEDS}")
        }
        Error::AlertReceived(Alert::UnrecognisedName) => {
            "the server has no certificate for the URL's host; use a name that it serves".to_owned()
        }
        Error::AlertReceived(Alert::NoApplicationProtocol) | Error::NoApplicationProtocol => {
            "the server speaks another protocol on that port; check the port".to_owned()
        }
        Error::AlertReceived(alert) => {
            format!("the server ended the connection with TLS alert {}; its log should say why", u8::from(*alert))
        }
        Error::InvalidMessage(_) => {
            "the server does not speak TLS on that port; is the URL meant to be http://?".to_owned()
        }
        _ => "the server, or something on the way, broke the TLS protocol; try it with `openssl s_client`".to_owned(),
    }
}

fn describe_certificate(fault: &Certificate, ca: &str) -> String {
    match fault {
        Certificate::Expired | Certificate::ExpiredContext { .. } => "has expired; renew it",
        Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => "is not valid yet; check the clocks",
        Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
            "is for another name than the URL's host; put the host in its subjectAltName, or use a name that it has"
        }
        Certificate::InvalidPurpose | Certificate::InvalidPurposeContext { .. } => {
            "is not meant for a server; give it the extended key usage serverAuth"
        }
        Certificate::Revoked => "is revoked; replace it",
        Certificate::UnknownRevocationStatus
        | Certificate::ExpiredRevocationList
        | Certificate::ExpiredRevocationListContext { .. } => "has no current revocation list; get one from its CA",
        Certificate::UnhandledCriticalExtension => "has a critical extension that is not supported; issue it without",
        Certificate::UnsupportedSignatureAlgorithmContext { .. }
        | Certificate::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "uses an algorithm that is not supported; use SHA-256 or better, and RSA of 2048 bits or more, P-256, P-384 or Ed25519"
        }
        Certificate::BadEncoding => "is malformed; issue it again",
        _ => {
            return format!(
                "is from an unknown CA, or from one that may not issue it; to trust a private CA or the certificate itself, set {ca}"
            );
        }
    }
    .to_owned()
}
