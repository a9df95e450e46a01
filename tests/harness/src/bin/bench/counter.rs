//! A receiver that does as little as it can, since it shares the cores with what is measured.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::{StreamExt, stream::FuturesUnordered};
use harness::eventually_within;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpSocket,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

/// When each request was answered, and the number that its body starts with, if it is an array.
pub struct Arrivals(pub Vec<(Instant, usize)>);

impl Arrivals {
    pub fn first(&self) -> Instant {
        self.0[0].0
    }

    /// From the first to the last.
    pub fn rate(&self) -> f64 {
        self.0.len() as f64 / (self.0[self.0.len() - 1].0 - self.first()).as_secs_f64()
    }
}

pub type Log = Arc<Mutex<Vec<(Instant, usize)>>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Http {
    One,
    Two,
}

pub struct Counter {
    pub url: String,
    /// Its certificate in PEM, if it serves TLS.
    pub certificate: Option<String>,
    pub arrivals: Log,
    _server: AbortOnDropHandle<()>,
}

impl Counter {
    pub fn answering_after(delay: Duration) -> anyhow::Result<Self> {
        Self::start(delay, None)
    }

    pub fn over_tls(http: Http) -> anyhow::Result<Self> {
        let rcgen::CertifiedKey { cert, signing_key } = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        let provider = rustls::crypto::CryptoProvider::get_default().expect("`Servers` installs one").clone();
        let config = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let mut config = config.with_no_client_auth().with_single_cert(vec![cert.der().clone()], signing_key.into())?;
        config.alpn_protocols.extend((http == Http::Two).then(|| b"h2".to_vec()));
        Ok(Self { certificate: Some(cert.pem()), ..Self::start(Duration::ZERO, Some(Arc::new(config).into()))? })
    }

    fn start(delay: Duration, tls: Option<TlsAcceptor>) -> anyhow::Result<Self> {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        let (url, arrivals) = (format!("{scheme}://{}/", socket.local_addr()?), Log::default());
        let (listener, log) = (socket.listen(4096)?, arrivals.clone());
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).ok();
                let (tls, log) = (tls.clone(), log.clone());
                tokio::spawn(async move {
                    let Some(tls) = tls else { return serve(stream, delay, log).await };
                    let stream = tls.accept(stream).await?;
                    match stream.get_ref().1.alpn_protocol() {
                        Some(b"h2") => serve_http2(stream, log).await.map_err(std::io::Error::other),
                        _ => serve(stream, delay, log).await,
                    }
                });
            }
        });
        Ok(Self { url, certificate: None, arrivals, _server: AbortOnDropHandle::new(server) })
    }

    /// Waits for that many requests, and takes them.
    pub async fn take(&self, count: usize) -> Arrivals {
        eventually_within(Duration::from_secs(300), async || {
            let mut arrivals = self.arrivals.lock().unwrap();
            match arrivals.len() < count {
                true => Err(format!("{count} requests, not {}", arrivals.len())),
                false => Ok(Arrivals(std::mem::take(&mut *arrivals))),
            }
        })
        .await
    }
}

/// As much of HTTP/1.1 as the senders here need.
async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, delay: Duration, log: Log) -> std::io::Result<()> {
    let number = |text: &[u8]| {
        let digits = text.iter().take_while(|byte| byte.is_ascii_digit());
        digits.fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
    };
    let (mut stream, mut line, mut body) = (BufReader::new(stream), Vec::new(), Vec::new());
    while stream.read_until(b'\n', &mut line).await? > 0 {
        if let Some(length) = line.strip_prefix(b"content-length: ") {
            body.resize(number(length), 0);
        } else if line == b"\r\n" {
            stream.read_exact(&mut body).await?;
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            log.lock().unwrap().push((Instant::now(), body.strip_prefix(b"[").map_or(0, number)));
            stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await?;
        }
        line.clear();
    }
    Ok(())
}

async fn serve_http2(stream: impl AsyncRead + AsyncWrite + Unpin, log: Log) -> Result<(), h2::Error> {
    // The window is that of Go's server.
    let mut builder = h2::server::Builder::new();
    let mut connection = builder.initial_connection_window_size(1 << 20).handshake::<_, bytes::Bytes>(stream).await?;
    let mut requests = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            Some(answered) = requests.next() => answered?,
            accepted = connection.accept() => {
                let Some((request, mut respond)) = accepted.transpose()? else { return Ok(()) };
                let (mut body, log) = (request.into_body(), &log);
                requests.push(async move {
                    while let Some(chunk) = body.data().await {
                        body.flow_control().release_capacity(chunk?.len())?;
                    }
                    log.lock().unwrap().push((Instant::now(), 0));
                    respond.send_response(axum::http::Response::new(()), true).map(drop)
                });
            }
        }
    }
}
