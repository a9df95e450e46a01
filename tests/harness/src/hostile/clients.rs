//! Clients that misuse the API. Each goes on until what it returns is dropped.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use tokio::{io::AsyncWriteExt, net::TcpStream, task::JoinSet, time::timeout};

use crate::{Api, Caller};

/// Opens a connection and writes as much of `bytes` as the server takes.
async fn send(port: u16, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.expect("the server listens");
    timeout(Duration::from_secs(5), stream.write_all(bytes)).await.ok();
    stream
}

/// Connections that have each sent this many bytes of a head, and no token.
pub async fn unfinished_heads(port: u16, count: usize, bytes: usize) -> Vec<TcpStream> {
    let (head, mut streams) = (format!("GET /v1 HTTP/1.1\r\nx-padding: {}", "a".repeat(bytes)), Vec::new());
    for _ in 0..count {
        streams.push(send(port, head.as_bytes()).await);
    }
    streams
}

/// Uploads of 8 MiB that stop one byte short.
pub async fn stalled_uploads(caller: &Caller, count: usize) -> Vec<TcpStream> {
    let (Caller { api, namespace, token }, length) = (caller, 8 << 20);
    let request = format!(
        "POST /v1/namespaces/{namespace}/events?type=t HTTP/1.1\r\nhost: api\r\nauthorization: Bearer {token}\r\n\
         content-length: {length}\r\n\r\n{}",
        " ".repeat(length - 1)
    );
    let mut streams = Vec::new();
    for _ in 0..count {
        streams.push(send(api.port, request.as_bytes()).await);
    }
    streams
}

/// As many streams as the API gives, up to 600. Nothing is read from them.
pub async fn streams(caller: &Caller) -> Vec<reqwest::Response> {
    let mut streams = Vec::new();
    while streams.len() < 600 {
        match caller.get("/stream").send().await {
            Ok(response) if response.status() == 200 => streams.push(response),
            _ => break,
        }
    }
    streams
}

pub struct MadeUpTokens {
    refused: Arc<AtomicUsize>,
    _clients: JoinSet<()>,
}

impl MadeUpTokens {
    /// A hundred connections, each of which tries a new token as soon as the last is refused, up to 10,000 times.
    pub fn start(api: &Api) -> Self {
        let refused = Arc::new(AtomicUsize::new(0));
        let client = |_| {
            let (api, refused) = (Api::at(api.port), refused.clone());
            async move {
                for _ in 0..10_000 {
                    let token = format!("eyJ.{:x}.x", rand::random::<u128>());
                    let request = api.http.get(format!("{}/v1/access", api.url)).bearer_auth(token);
                    let Ok(response) = request.send().await else { return };
                    refused.fetch_add(usize::from(response.status() == 401), Ordering::Relaxed);
                    response.bytes().await.ok();
                }
            }
        };
        Self { _clients: (0..100).map(client).collect(), refused }
    }

    /// How many tokens have been reviewed and refused.
    pub fn refused(&self) -> usize {
        self.refused.load(Ordering::Relaxed)
    }
}
