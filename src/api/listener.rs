//! Accepts the API's connections, over TLS if the admin has given a certificate.

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::either::Either;

use crate::{runtime::crypto, runtime::retrier::Retrier};

const HANDSHAKE: Duration = Duration::from_secs(10);
const REREAD: Duration = Duration::from_secs(10);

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
        Ok(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?).into())
    }
}

struct Tls {
    files: TlsFiles,
    acceptor: TlsAcceptor,
    read_at: Instant,
    retrier: Retrier,
}

pub struct Listener {
    socket: TcpListener,
    tls: Option<Tls>,
    /// TLS handshakes run in tasks of their own, so that a client which never finishes its handshake does not keep
    /// other clients from being accepted.
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener {
    pub async fn bind(address: SocketAddr, files: Option<TlsFiles>) -> anyhow::Result<Self> {
        let retrier = Retrier::new("read the API's certificate again");
        let tls = files
            .map(|files| files.read().map(|acceptor| Tls { files, acceptor, read_at: Instant::now(), retrier }))
            .transpose()?;
        let socket = TcpListener::bind(address).await.map_err(|error| anyhow!("--listen {address}: {error}"))?;
        tracing::info!(address = %socket.local_addr()?, tls = tls.is_some(), "serving the API");
        Ok(Self { socket, tls, handshakes: JoinSet::new() })
    }
}

impl axum::serve::Listener for Listener {
    type Io = Either<TcpStream, TlsStream<TcpStream>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (stream, peer) = tokio::select! {
                accepted = axum::serve::Listener::accept(&mut self.socket) => accepted,
                Some(shaken) = self.handshakes.join_next() => match shaken {
                    Ok(Some((stream, peer))) => return (Either::Right(stream), peer),
                    _ => continue,
                },
            };
            stream.set_nodelay(true).ok();
            // This makes the kernel close the connection when the client has accepted no data for `SLOW_READER`.
            #[cfg(target_os = "linux")]
            rustix::net::sockopt::set_tcp_user_timeout(&stream, super::stream::SLOW_READER.as_millis() as u32).ok();
            let Some(tls) = &mut self.tls else { return (Either::Left(stream), peer) };
            // The files are read again from time to time, so that a renewed certificate is used without a restart.
            if tls.read_at.elapsed() > REREAD {
                tls.read_at = Instant::now();
                tls.files.read().map_or_else(|error| tls.retrier.warn(error), |acceptor| tls.acceptor = acceptor);
            }
            let handshake = timeout(HANDSHAKE, tls.acceptor.accept(stream));
            self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}
