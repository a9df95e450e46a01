//! One HTTP connection.
//!
//! An HTTP/1 connection has no background task: the request that uses it also polls it. A general-purpose client spends
//! more time on handing requests between tasks, and on parsing the same URL each time, than on sending them.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use futures::FutureExt;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    time::Instant,
};
use tower::BoxError;

use super::{
    connector::Connector,
    watched::{Observed, Watched},
};
use crate::runtime::lock;

/// The limits of a reply's head. Past them, an HTTP/1 reply still counts by its status.
const MAX_HEAD_BYTES: u32 = 64 << 10;
const MAX_HEADERS: usize = 400;

type Body = Full<Bytes>;
type Driver = http1::Connection<TokioIo<Watched<Box<dyn Stream>>>, Body>;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

pub struct HttpConnection {
    protocol: Protocol,
    pub opened_at: Instant,
}

enum Protocol {
    /// `driver` is None once the connection has ended.
    Http1 {
        sender: http1::SendRequest<Body>,
        driver: Option<Box<Driver>>,
        observed: Arc<Mutex<Observed>>,
    },
    Http2(http2::SendRequest<Body>),
}

/// An idle HTTP/1 connection without hyper's buffers, which are most of its memory.
pub struct BareConnection {
    stream: Box<dyn Stream>,
    pub opened_at: Instant,
}

impl BareConnection {
    /// Whether the server has neither closed it nor sent anything.
    pub fn is_usable(&mut self) -> bool {
        self.stream.read_u8().now_or_never().is_none()
    }

    pub fn into_http(self) -> Option<HttpConnection> {
        Some(HttpConnection { opened_at: self.opened_at, ..HttpConnection::http1(self.stream)? })
    }
}

impl HttpConnection {
    pub async fn open(connector: &Connector) -> Result<Self, BoxError> {
        let stream = connector.connect().await?;
        if stream.connected().is_negotiated_h2() {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            let (sender, driver) = builder.max_header_list_size(MAX_HEAD_BYTES).handshake(stream).await?;
            tokio::spawn(driver);
            return Ok(Self { protocol: Protocol::Http2(sender), opened_at: Instant::now() });
        }
        Ok(Self::http1(Box::new(TokioIo::new(stream))).ok_or("the connection cannot be set up")?)
    }

    /// HTTP/1 has no handshake on the wire, so hyper's is done at once.
    pub fn http1(stream: Box<dyn Stream>) -> Option<Self> {
        let observed = Arc::<Mutex<Observed>>::default();
        let (sender, driver) = http1::Builder::new()
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            .handshake(TokioIo::new(Watched { stream, observed: observed.clone() }))
            .now_or_never()?
            .ok()?;
        let protocol = Protocol::Http1 { sender, driver: Some(Box::new(driver)), observed };
        Some(Self { protocol, opened_at: Instant::now() })
    }

    /// Returns None unless this is an HTTP/1 connection that can take another request.
    pub fn into_bare(mut self) -> Option<BareConnection> {
        let (true, Protocol::Http1 { driver, .. }) = (self.is_usable(), self.protocol) else { return None };
        let http1::Parts { io, read_buf, .. } = driver?.into_parts();
        read_buf.is_empty().then(|| BareConnection { stream: io.into_inner().stream, opened_at: self.opened_at })
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(_))
    }

    /// Returns another handle on an HTTP/2 connection that is still open.
    pub fn share(&self) -> Option<Self> {
        let Protocol::Http2(sender) = &self.protocol else { return None };
        (!sender.is_closed()).then(|| Self { protocol: Protocol::Http2(sender.clone()), opened_at: self.opened_at })
    }

    pub fn is_writing(&self) -> bool {
        matches!(&self.protocol, Protocol::Http1 { driver: Some(_), observed, .. } if lock(observed).is_backed_up)
    }

    /// The status that the reply to the last request began with, even if `send` then failed.
    pub fn status_seen(&self) -> Option<StatusCode> {
        let Protocol::Http1 { observed, .. } = &self.protocol else { return None };
        lock(observed).reply.status()
    }

    /// Waits until the whole request is written. A receiver may send its reply before it has read the body.
    pub async fn finish_writing(&mut self) {
        poll_fn(|context| {
            self.drive(context);
            if self.is_writing() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    pub async fn send(&mut self, request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        match &mut self.protocol {
            Protocol::Http2(sender) => sender.send_request(request).await,
            Protocol::Http1 { sender, observed, .. } => {
                lock(observed).reply.reset();
                let response = sender.send_request(request);
                self.drive_while(response).await
            }
        }
    }

    /// Awaits `work` while polling the connection, since an HTTP/1 connection makes no progress otherwise.
    pub async fn drive_while<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            self.drive(context);
            work.as_mut().poll(context)
        })
        .await
    }

    /// Polls an HTTP/1 connection once. Its error can be dropped here, because hyper also reports it to the request in
    /// progress, if there is one.
    fn drive(&mut self, context: &mut Context) {
        if let Protocol::Http1 { driver, .. } = &mut self.protocol {
            driver.take_if(|driver| driver.poll_unpin(context).is_ready());
        }
    }

    /// Whether the connection can take another request. It is polled first, to notice if the server has closed it.
    pub fn is_usable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        match &self.protocol {
            Protocol::Http1 { sender, driver, observed } => {
                driver.is_some() && sender.is_ready() && !lock(observed).has_write_failed
            }
            Protocol::Http2(sender) => !sender.is_closed(),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

    use super::*;

    #[tokio::test]
    async fn a_bare_connection_is_usable_until_it_is_closed_or_gets_bytes() {
        let [(mut written, mut writer), (mut closed, closer)] = [(); 2].map(|()| {
            let (near, far) = tokio::io::duplex(1024);
            (HttpConnection::http1(Box::new(near)).unwrap().into_bare().unwrap(), far)
        });
        assert!(written.is_usable() && closed.is_usable());
        writer.write_all(b"H").await.unwrap();
        drop(closer);
        assert!(!written.is_usable() && !closed.is_usable());
    }

    #[tokio::test]
    async fn a_receiver_that_answers_before_it_reads_gets_the_whole_body() {
        for header in ["content-length: 0", "content-length: 0\r\nconnection: close"] {
            let (near, far) = tokio::io::duplex(1024);
            let receiver = tokio::spawn(async move {
                let (mut far, mut body) = (BufReader::new(far), Vec::new());
                while far.read_line(&mut String::new()).await.unwrap() > 2 {}
                far.write_all(format!("HTTP/1.1 202 Accepted\r\n{header}\r\n\r\n").as_bytes()).await.unwrap();
                far.read_to_end(&mut body).await.unwrap()
            });
            let mut connection = HttpConnection::http1(Box::new(near)).unwrap();
            let response = connection.send(Request::post("/").body(vec![0; 1 << 20].into()).unwrap()).await.unwrap();
            assert!(response.status() == 202 && connection.is_writing());
            connection.finish_writing().await;
            drop(connection);
            assert_eq!(receiver.await.unwrap(), 1 << 20, "{header}");
        }
    }
}
