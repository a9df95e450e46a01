//! Wraps a stream to track whether part of a request is still waiting to be written, which hyper does not report.

use std::{
    io::{IoSlice, Result},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
};

use hyper::rt::{Read, ReadBufCursor, Write};

#[derive(Clone, Default)]
pub struct WriteTracker(Arc<AtomicBool>);

impl WriteTracker {
    pub fn watching<S>(&self, stream: S) -> Watched<S> {
        Watched { stream, tracker: self.clone() }
    }

    /// Whether the last write or flush returned `Pending`, which means that part of the request is still unwritten.
    pub fn is_backed_up(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn record_poll<T>(&self, result: Poll<T>) -> Poll<T> {
        self.0.store(result.is_pending(), Ordering::Relaxed);
        result
    }
}

pub struct Watched<S> {
    stream: S,
    tracker: WriteTracker,
}

impl<S: Read + Unpin> Read for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: ReadBufCursor) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

/// hyper writes until its buffer is empty, and then flushes. So everything has been written unless the most recent
/// write or flush returned `Pending`.
impl<S: Write + Unpin> Write for Watched<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<Result<usize>> {
        let Self { stream, tracker } = self.get_mut();
        tracker.record_poll(Pin::new(stream).poll_write(context, bytes))
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, slices: &[IoSlice]) -> Poll<Result<usize>> {
        let Self { stream, tracker } = self.get_mut();
        tracker.record_poll(Pin::new(stream).poll_write_vectored(context, slices))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        let Self { stream, tracker } = self.get_mut();
        tracker.record_poll(Pin::new(stream).poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }
}
