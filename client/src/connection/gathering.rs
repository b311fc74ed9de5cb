//! Has small HTTP/2 frames share a system call.
//!
//! On a connection with vectored writes, `h2` flushes after every message of over 256 bytes. Without them it does so
//! only above 1,024 bytes, but then writes a frame's header and its body apart. [`Gathering`] hides a socket's vectored
//! writes, and joins the two parts in a buffer.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

/// Holds a frame of the default size, with its header.
const BUFFER_BYTES: usize = 17 << 10;

type Ready<T> = Poll<io::Result<T>>;

/// A buffered connection without vectored writes.
pub struct Gathering<T>(BufWriter<T>);

impl<T: AsyncWrite> Gathering<T> {
    /// Wraps a connection.
    pub fn new(connection: T) -> Self {
        Self(BufWriter::with_capacity(BUFFER_BYTES, connection))
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncRead for Gathering<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Ready<()> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Gathering<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Ready<usize> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Ready<()> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Ready<()> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
