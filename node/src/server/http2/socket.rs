//! A client's connection, whose first bytes have been looked at.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::server::ports::ClientConnection;

const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// `h2` reads for as long as there is more. After this much the streams get a turn to take their frames from it.
const TURN_BYTES: usize = 64 << 10;

type Ready<T> = Poll<io::Result<T>>;

pub(super) struct Socket {
    connection: ClientConnection,
    /// The first bytes, as far as they have yet to be read again.
    start: Vec<u8>,
    turn_bytes: usize,
    /// When the client last sent anything.
    pub heard_at: Arc<Mutex<Instant>>,
}

impl Socket {
    /// Reads until it can tell whether the connection starts with HTTP/2's preface.
    pub async fn open(mut connection: ClientConnection) -> io::Result<Self> {
        let mut start = [0; PREFACE.len()];
        let mut filled = 0;
        while filled < start.len() && PREFACE.starts_with(&start[..filled]) {
            match connection.read(&mut start[filled..]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                bytes => filled += bytes,
            }
        }
        let heard_at = Arc::new(Mutex::new(Instant::now()));
        Ok(Self { connection, start: start[..filled].to_vec(), turn_bytes: 0, heard_at })
    }

    /// Ask before anything is read.
    pub fn is_http2(&self) -> bool {
        self.start == PREFACE
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Ready<()> {
        if !self.start.is_empty() {
            let bytes = self.start.len().min(buffer.remaining());
            buffer.put_slice(self.start.drain(..bytes).as_slice());
            return Poll::Ready(Ok(()));
        }
        let turn_bytes = std::mem::take(&mut self.turn_bytes);
        if turn_bytes >= TURN_BYTES {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let filled = buffer.filled().len();
        ready!(Pin::new(&mut self.connection).poll_read(cx, buffer))?;
        self.turn_bytes = turn_bytes + buffer.filled().len() - filled;
        *self.heard_at.lock() = Instant::now();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Ready<usize> {
        Pin::new(&mut self.connection).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Ready<usize> {
        Pin::new(&mut self.connection).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.connection.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Ready<()> {
        Pin::new(&mut self.connection).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Ready<()> {
        Pin::new(&mut self.connection).poll_shutdown(cx)
    }
}
