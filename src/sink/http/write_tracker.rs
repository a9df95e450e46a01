//! A stream that tells whether some of what was written to it has yet to leave. hyper does not.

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
pub struct Outflow(Arc<AtomicBool>);

impl Outflow {
    pub fn watching<S>(&self, stream: S) -> Watched<S> {
        Watched { stream, outflow: self.clone() }
    }

    pub fn is_backed_up(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn note<T>(&self, result: Poll<T>) -> Poll<T> {
        self.0.store(result.is_pending(), Ordering::Relaxed);
        result
    }
}

pub struct Watched<S> {
    stream: S,
    outflow: Outflow,
}

impl<S: Read + Unpin> Read for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: ReadBufCursor) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

/// hyper writes until it has nothing left, and then flushes. So all has left unless the last of those calls had to wait.
impl<S: Write + Unpin> Write for Watched<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<Result<usize>> {
        let Self { stream, outflow } = self.get_mut();
        outflow.note(Pin::new(stream).poll_write(context, bytes))
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, slices: &[IoSlice]) -> Poll<Result<usize>> {
        let Self { stream, outflow } = self.get_mut();
        outflow.note(Pin::new(stream).poll_write_vectored(context, slices))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        let Self { stream, outflow } = self.get_mut();
        outflow.note(Pin::new(stream).poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }
}
