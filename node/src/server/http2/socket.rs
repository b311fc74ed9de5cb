//! A client's connection, whose first bytes have been looked at.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, Join, ReadBuf, ReadHalf, WriteHalf};
use tokio::time::Instant;

use crate::server::ports::ClientConnection;

const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// `h2` reads for as long as there is more. After this much the streams get a turn to take their frames from it.
const TURN_BYTES: usize = 64 << 10;

pub(super) type Socket = Join<Reader, WriteHalf<ClientConnection>>;

/// Reads until it can tell whether the connection starts with HTTP/2's preface.
pub(super) async fn open(mut connection: ClientConnection) -> io::Result<Socket> {
    let mut start = [0; PREFACE.len()];
    let mut filled = 0;
    while filled < start.len() && PREFACE.starts_with(&start[..filled]) {
        match connection.read(&mut start[filled..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            bytes => filled += bytes,
        }
    }
    let (connection, writer) = tokio::io::split(connection);
    let heard_at = Arc::new(Mutex::new(Instant::now()));
    let reader = Reader { connection, start: start[..filled].to_vec(), turn_bytes: 0, heard_at };
    Ok(tokio::io::join(reader, writer))
}

pub(super) struct Reader {
    connection: ReadHalf<ClientConnection>,
    /// The first bytes, as far as they have yet to be read again.
    start: Vec<u8>,
    turn_bytes: usize,
    /// When the client last sent anything.
    pub heard_at: Arc<Mutex<Instant>>,
}

impl Reader {
    /// Ask before anything is read.
    pub fn is_http2(&self) -> bool {
        self.start == PREFACE
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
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
