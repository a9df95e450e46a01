//! Implements libpq's `sslmode` and its other TLS parameters with rustls.

use std::{path::Path, sync::Arc};

use rustls::{
    ClientConfig,
    pki_types::{PrivateKeyDer, pem::PemObject},
    sign::SingleCertAndKey,
    version::{TLS12, TLS13},
};
use tokio_postgres::config::{SslMode, SslNegotiation};

use super::parameters::Parameters;
use crate::tls::{self, IdentityError, Trust};

/// The values of `sslmode`. They are ordered from the weakest to the strongest, and comparisons rely on that order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The TLS parameters of a connection URL. Each certificate, key or revocation list is given as a path or as the PEM
/// text itself. Files are read again for each connection, so that a renewed certificate is picked up.
pub struct TlsSettings {
    mode: Mode,
    /// The trusted CA certificates (`sslrootcert`). `None` means the system's trust store.
    roots: Option<String>,
    /// The certificate revocation lists (`sslcrl`).
    revocations: Option<String>,
    /// The client's certificate and its key.
    identity: Option<(String, String)>,
    allows_tls12: bool,
    allows_tls13: bool,
    sends_sni: bool,
    pub negotiation: SslNegotiation,
}

impl TlsSettings {
    /// Takes the TLS parameters. As in libpq, a file that is not given defaults to the one in `~/.postgresql`, if that
    /// exists.
    pub fn take_from(parameters: &mut Parameters, home: Option<&Path>) -> Result<Self, String> {
        let mut file = |name: &str, default: &str| {
            let default = home.map(|home| home.join(".postgresql").join(default)).filter(|path| path.exists());
            parameters.take(name).or(default.map(|path| path.to_string_lossy().into_owned()))
        };
        let (roots, mut revocations) = (file("sslrootcert", "root.crt"), file("sslcrl", "root.crl"));
        let (certificate, key) = (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
        let identity = certificate.clone().filter(|file| exists(file)).zip(key);
        if certificate.is_some() && identity.is_none() {
            parameters.warnings.push("sslcert is ignored, since it names no file or has no sslkey".to_owned());
        }
        if revocations.take_if(|file| !exists(file)).is_some() {
            parameters.warnings.push("sslcrl is ignored, since it names no file".to_owned());
        }
        let mode = take_mode(parameters, roots.as_deref())?;
        let versions = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
        let is_direct = parameters.take_one_of("sslnegotiation", &["postgres", "direct"]) == Some("direct");
        let sends_identity = parameters.take_one_of("sslcertmode", &["allow", "disable"]) != Some("disable");
        Ok(Self {
            mode,
            roots: roots.filter(|roots| roots != "system"),
            revocations,
            identity: identity.filter(|_| sends_identity),
            allows_tls12: parameters.take_one_of("ssl_min_protocol_version", &versions) != Some("TLSv1.3"),
            allows_tls13: parameters.take_one_of("ssl_max_protocol_version", &versions[2..]) != Some("TLSv1.2"),
            sends_sni: parameters.take_one_of("sslsni", &["0", "1"]) != Some("0"),
            negotiation: if is_direct && mode >= Mode::Require {
                SslNegotiation::Direct
            } else {
                SslNegotiation::Postgres
            },
        })
    }

    /// Returns the driver's TLS mode to try first, and the mode to fall back to if the server's `pg_hba.conf` rejects
    /// the first connection.
    pub fn ssl_modes_to_try(&self) -> (SslMode, Option<SslMode>) {
        match self.mode {
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Prefer)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            _ => (SslMode::Require, None),
        }
    }

    pub fn client_config(&self) -> Result<ClientConfig, String> {
        let versions = [self.allows_tls12.then_some(&TLS12), self.allows_tls13.then_some(&TLS13)];
        let builder = ClientConfig::builder_with_provider(Arc::new(tls::crypto()))
            .with_protocol_versions(&versions.into_iter().flatten().collect::<Vec<_>>())
            .map_err(|_| "ssl_min_protocol_version is above ssl_max_protocol_version")?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self.trust()?));
        let mut config = match self.identity.as_ref().filter(|_| self.mode > Mode::Disable) {
            Some((chain, key)) => {
                let identity =
                    tls::identity(read_pem("sslcert", chain)?, read_pem::<PrivateKeyDer>("sslkey", key)?.remove(0));
                let identity = identity.map_err(|error| match error {
                    IdentityError::Certificate => format!("sslcert {error}"),
                    _ => format!("sslkey {error}"),
                })?;
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_sni;
        config.alpn_protocols.extend((self.negotiation == SslNegotiation::Direct).then(|| b"postgresql".to_vec()));
        Ok(config)
    }

    fn trust(&self) -> Result<Trust, String> {
        if self.mode < Mode::VerifyCa {
            return Ok(Trust::any_certificate());
        }
        let listed = self.roots.as_ref().map(|file| read_pem("sslrootcert", file)).transpose()?;
        let revocations = self.revocations.as_ref().map_or(Ok(Vec::new()), |file| read_pem("sslcrl", file))?;
        let trust = Trust::new(listed, revocations).ok_or(
            "sslrootcert has no certificate that can be read, or sslcrl is not a revocation list of version 2",
        )?;
        Ok(if self.mode == Mode::VerifyFull { trust } else { trust.for_any_name() })
    }
}

/// Takes `sslmode`, and returns the mode that is in effect given `roots`, the value of `sslrootcert`. As in libpq,
/// `require` becomes `verify-ca` if a CA file exists.
fn take_mode(parameters: &mut Parameters, roots: Option<&str>) -> Result<Mode, String> {
    let default = if parameters.take("requiressl").as_deref() == Some("1") { Mode::Require } else { Mode::Prefer };
    let requested = match parameters.take("sslmode").map(|mode| mode.to_ascii_lowercase()).as_deref() {
        Some("disable") => Mode::Disable,
        Some("allow") => Mode::Allow,
        Some("prefer") => Mode::Prefer,
        None => default,
        // This mode belongs to node-postgres. It can appear in a PGSSLMODE that is shared with a Node.js application.
        Some("no-verify") => {
            parameters.warnings.push("sslmode=no-verify is not libpq's, and is read as require".to_owned());
            Mode::Require
        }
        Some("require") => Mode::Require,
        Some("verify-ca") => Mode::VerifyCa,
        Some("verify-full") => Mode::VerifyFull,
        Some(_) => return Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".to_owned()),
    };
    let mut with_warning = |mode: Mode, warning: &str| {
        parameters.warnings.push(warning.to_owned());
        mode
    };
    Ok(match (requested, roots) {
        (Mode::Disable, _) => Mode::Disable,
        // Anyone can get a certificate from a public CA, so with the system's trust store the host name must be
        // verified too.
        (_, Some("system")) => Mode::VerifyFull,
        (Mode::Require, Some(file)) if exists(file) => Mode::VerifyCa,
        (Mode::Require, Some(_)) => {
            with_warning(Mode::Require, "sslrootcert names no file, so the server is not verified")
        }
        (mode @ (Mode::Allow | Mode::Prefer), Some(_)) => {
            with_warning(mode, "sslrootcert is ignored, and the server is not verified; set sslmode=verify-full")
        }
        (Mode::VerifyCa, None) => with_warning(
            Mode::VerifyCa,
            "sslmode=verify-ca with no sslrootcert takes any public certificate; set sslmode=verify-full",
        ),
        (mode, _) => mode,
    })
}

/// Returns whether `file` is PEM text or the path of an existing file. A path that cannot be checked, for example for
/// lack of permission, counts as existing, so that reading it later reports the real cause.
fn exists(file: &str) -> bool {
    is_pem(file) || Path::new(file).try_exists().unwrap_or(true)
}

fn is_pem(file: &str) -> bool {
    file.trim_start().starts_with("-----BEGIN")
}

/// Reads all items of the type `T` from `file`, which is a path or PEM text. Fails if there is none. `parameter` names
/// the file in error messages.
fn read_pem<T: PemObject>(parameter: &str, file: &str) -> Result<Vec<T>, String> {
    let bytes = if is_pem(file) { Ok(file.into()) } else { std::fs::read(file) };
    let bytes = bytes.map_err(|error| format!("the file of {parameter} cannot be read: {error}"))?;
    tls::read_pem(&bytes).ok_or_else(|| format!("the file of {parameter} is not unencrypted PEM of the right kind"))
}
