//! Wraps an HTTP/1 stream to learn what hyper does not report: whether part of a request is still unwritten, and the status
//! of a reply that hyper could not read.

use std::{
    io::{IoSlice, Result},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::status_line::StatusLine;
use crate::runtime::lock;

#[derive(Default)]
pub struct Observed {
    /// hyper writes until its buffer is empty, and then flushes. So everything has been written unless the most recent
    /// write or flush returned `Pending`.
    pub is_backed_up: bool,
    pub has_write_failed: bool,
    pub reply: StatusLine,
}

pub struct Watched<S> {
    pub stream: S,
    pub observed: Arc<Mutex<Observed>>,
}

impl<S> Watched<S> {
    /// A failed write is hidden from hyper, which would give up at once. A receiver may have answered, as with 413, and
    /// closed without reading the body. hyper goes on to read, and so gets either that answer or the same failure.
    fn after_write<T>(&self, result: Poll<Result<T>>) -> Poll<Result<T>> {
        let mut observed = lock(&self.observed);
        observed.is_backed_up = result.is_pending();
        observed.has_write_failed |= matches!(result, Poll::Ready(Err(_)));
        if observed.has_write_failed { Poll::Pending } else { result }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<Result<()>> {
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.stream).poll_read(context, buffer);
        if buffer.filled().len() > before {
            lock(&self.observed).reply.feed(&buffer.filled()[before..]);
        }
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.after_write(result)
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, context: &mut Context, slices: &[IoSlice]) -> Poll<Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.after_write(result)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        let result = Pin::new(&mut self.stream).poll_flush(context);
        self.after_write(result)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }
}
