//! Loads a listener's TLS certificate, and reloads it periodically so that a renewed one is used without a restart.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::SingleCertAndKey,
};
use tokio_rustls::TlsAcceptor;

use crate::{
    runtime::retrier::Retrier,
    tls::{self, IdentityError, crypto},
};

const RELOAD_INTERVAL: Duration = Duration::from_secs(10);

pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl TlsFiles {
    fn read(&self) -> anyhow::Result<TlsAcceptor> {
        let chain = CertificateDer::pem_file_iter(&self.certificate).and_then(Iterator::collect);
        let chain = chain.map_err(|error| anyhow!("{}: {error}", self.certificate.display()))?;
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .map_err(|_| anyhow!("{}: no PEM private key can be read", self.key.display()))?;
        let builder = ServerConfig::builder_with_provider(Arc::new(crypto())).with_safe_default_protocol_versions()?;
        let identity = tls::identity(chain, key).map_err(|error| {
            let file = if error == IdentityError::Certificate { &self.certificate } else { &self.key };
            anyhow!("{} {error}", file.display())
        })?;
        let resolver = Arc::new(SingleCertAndKey::from(identity));
        Ok(Arc::new(builder.with_no_client_auth().with_cert_resolver(resolver)).into())
    }
}

pub struct Tls {
    files: TlsFiles,
    acceptor: TlsAcceptor,
    read_at: Instant,
    retrier: Retrier,
}

impl Tls {
    pub fn read(files: TlsFiles) -> anyhow::Result<Self> {
        let retrier = Retrier::new("read a listener's certificate again");
        Ok(Self { acceptor: files.read()?, files, read_at: Instant::now(), retrier })
    }

    /// Returns the acceptor for a new connection, after reloading the files if `RELOAD_INTERVAL` has passed. If the
    /// reload fails, the previous certificate stays in use.
    pub(super) fn acceptor(&mut self) -> TlsAcceptor {
        if self.read_at.elapsed() > RELOAD_INTERVAL {
            self.read_at = Instant::now();
            self.files.read().map_or_else(|error| self.retrier.warn(error), |acceptor| self.acceptor = acceptor);
        }
        self.acceptor.clone()
    }
}
