//! The far end of a webhook.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
    serve::Listener,
};
use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use serde_json::Value;
use tokio::{
    net::{TcpListener, TcpSocket},
    task::JoinHandle,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::eventually;

pub struct Request {
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub at: Instant,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Whether the official Standard Webhooks library accepts its signature.
    pub fn is_signed_by(&self, secret: &str) -> bool {
        let webhook = standardwebhooks::Webhook::new(secret).expect("the secret is base64");
        webhook.verify(&self.body, &self.headers).is_ok()
    }

    /// The data of a structured CloudEvent, for events whose data is a number.
    pub fn number(&self) -> i64 {
        self.json()["data"].as_i64().unwrap_or(-1)
    }

    /// Like `number`, but for each event of a batch too.
    pub fn numbers(&self) -> Vec<i64> {
        match self.json() {
            Value::Array(events) => events.iter().map(|event| event["data"].as_i64().unwrap_or(-1)).collect(),
            _ => vec![self.number()],
        }
    }
}

type Handler = Arc<dyn Fn(Arc<Request>) -> BoxFuture<'static, Response> + Send + Sync>;

struct State {
    handler: Mutex<Handler>,
    requests: Mutex<Vec<Arc<Request>>>,
    accepted: Mutex<Vec<Arc<Request>>>,
    open: AtomicUsize,
    most_open: AtomicUsize,
}

/// Counts a request as open until it is answered or its sender hangs up.
struct Open(Arc<State>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Ordering::SeqCst);
    }
}

/// Keeps every request. It answers 200 until told otherwise.
pub struct Receiver {
    pub address: SocketAddr,
    state: Arc<State>,
    server: JoinHandle<()>,
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl Receiver {
    pub async fn start() -> Self {
        Self::start_at("127.0.0.1:0").await
    }

    pub async fn start_at(address: &str) -> Self {
        let socket =
            if address.starts_with('[') { TcpSocket::new_v6() } else { TcpSocket::new_v4() }.expect("a socket");
        socket.set_reuseaddr(true).expect("the option exists");
        socket.bind(address.parse().expect("an address and a port")).expect("the address is free");
        // Nothing is accepted while the test's thread waits for a command, and the default backlog is only 128.
        Self::serve(socket.listen(4096).expect("it can listen"))
    }

    pub async fn start_tls(config: rustls::ServerConfig) -> Self {
        Self::serve(TlsListener(
            TcpListener::bind("127.0.0.1:0").await.expect("a port is free"),
            Arc::new(config).into(),
        ))
    }

    fn serve(listener: impl Listener<Addr = SocketAddr>) -> Self {
        let state = Arc::new(State {
            handler: Mutex::new(Arc::new(|_| async { StatusCode::OK.into_response() }.boxed())),
            requests: Mutex::default(),
            accepted: Mutex::default(),
            open: AtomicUsize::new(0),
            most_open: AtomicUsize::new(0),
        });
        let shared = state.clone();
        let receive = async move |uri, headers, body| {
            let request = Arc::new(Request { uri, headers, body, at: Instant::now() });
            shared.most_open.fetch_max(shared.open.fetch_add(1, Ordering::SeqCst) + 1, Ordering::SeqCst);
            let _open = Open(shared.clone());
            let handler = shared.handler.lock().unwrap().clone();
            shared.requests.lock().unwrap().push(request.clone());
            let response = handler(request.clone()).await;
            shared.accepted.lock().unwrap().extend(response.status().is_success().then_some(request));
            response
        };
        let address = listener.local_addr().expect("it is bound");
        let routes = Router::new().fallback(receive).layer(DefaultBodyLimit::disable());
        Self {
            address,
            state,
            server: tokio::spawn(async { axum::serve(listener, routes).await.expect("it serves for ever") }),
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}/hook", self.address)
    }

    pub fn answer<F: Future<Output: IntoResponse> + Send + 'static>(
        &self,
        handler: impl Fn(Arc<Request>) -> F + Send + Sync + 'static,
    ) {
        *self.state.handler.lock().unwrap() =
            Arc::new(move |request| handler(request).map(IntoResponse::into_response).boxed());
    }

    pub fn answer_by(&self, status: impl Fn(&Request) -> u16 + Send + Sync + 'static) {
        self.answer(move |request| std::future::ready(StatusCode::from_u16(status(&request)).expect("a status")));
    }

    pub fn answer_with(&self, status: u16) {
        self.answer_by(move |_| status);
    }

    pub fn hang(&self) {
        self.answer(|_| std::future::pending::<()>());
    }

    pub fn requests(&self) -> Vec<Arc<Request>> {
        self.state.requests.lock().unwrap().clone()
    }

    /// The requests that it answered with 2xx, in the order of the answers.
    pub fn accepted(&self) -> Vec<Arc<Request>> {
        self.state.accepted.lock().unwrap().clone()
    }

    /// The numbers of the accepted events, sorted.
    pub fn numbers(&self) -> Vec<i64> {
        let mut numbers: Vec<i64> = self.accepted().iter().flat_map(|request| request.numbers()).collect();
        numbers.sort_unstable();
        numbers
    }

    /// The most requests that were open at once.
    pub fn most_open(&self) -> usize {
        self.state.most_open.load(Ordering::SeqCst)
    }

    /// Waits until it has had at least `count` requests, and returns all of them.
    pub async fn receives(&self, count: usize) -> Vec<Arc<Request>> {
        eventually(async || match self.requests() {
            requests if requests.len() >= count => Ok(requests),
            requests => Err(format!("{count} requests; there were {}", requests.len())),
        })
        .await
    }
}

struct TlsListener(TcpListener, TlsAcceptor);

impl Listener for TlsListener {
    type Io = TlsStream<tokio::net::TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (stream, peer) = Listener::accept(&mut self.0).await;
            match self.1.accept(stream).into_fallible().await {
                Ok(stream) => return (stream, peer),
                // Closing with unread data would reset the connection before the client has read the alert.
                Err((_, mut stream)) => {
                    drop(tokio::spawn(async move { tokio::io::copy(&mut stream, &mut tokio::io::sink()).await }))
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
