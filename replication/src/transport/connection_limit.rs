//! Bounds the connections on a port, so that they cannot take the descriptors that the log needs.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{StreamExt, future};
use matchpoint_engine::Mark;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};
use tonic::transport::server::Connected;

use crate::runtime::host::{Connection, Listener};

/// HTTP/2's pings start only after its preface, so a connection that never sends one needs a deadline
/// of its own, or it would keep its permit for good.
const PREFACE_BYTES: usize = 24;
const PREFACE_TIMEOUT: Duration = Duration::from_secs(5);

/// Hands out permits for the connections on one port.
pub struct ConnectionLimit {
    free: Arc<Semaphore>,
    limit: usize,
    kind: &'static str,
    has_warned: bool,
}

/// Allows one connection to be open, until it is dropped.
pub struct ConnectionPermit(#[expect(dead_code, reason = "it is only held")] OwnedSemaphorePermit);

impl ConnectionLimit {
    /// `kind` names the connections in the warning.
    pub fn new(limit: usize, kind: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(limit)), limit, kind, has_warned: false }
    }

    /// `None` if the limit is reached.
    pub fn take(&mut self) -> Option<ConnectionPermit> {
        let Self { limit, kind, .. } = *self;
        let permit = self.free.clone().try_acquire_owned().ok();
        if permit.is_none() && !self.has_warned {
            tracing::warn!(
                mark = Mark::ConnectionLimitReached.name(),
                "connections: {limit} {kind} connections are open, so new ones are closed"
            );
        }
        // It warns again only after half of the permits have been free, or a full port would flood the log.
        self.has_warned = permit.is_none() || (self.has_warned && self.free.available_permits() < limit / 2);
        permit.map(ConnectionPermit)
    }
}

/// Closes new connections while `limit` are open. `kind` names them in the warning.
pub fn limit_connections(listener: Listener, limit: usize, kind: &'static str) -> Listener {
    let mut permits = ConnectionLimit::new(limit, kind);
    let admit = move |connection| {
        future::ready(permits.take().map(|permit| Box::new(Admitted::new(connection, Some(permit), ())) as _))
    };
    listener.filter_map(admit).boxed()
}

/// A connection with its permit, and with the `info` that tonic attaches to each of its requests.
pub struct Admitted<T> {
    connection: Box<dyn Connection>,
    /// How many bytes of the HTTP/2 preface are still due, and by when.
    preface: Option<(usize, Pin<Box<Sleep>>)>,
    _permit: Option<ConnectionPermit>,
    info: T,
}

impl<T> Admitted<T> {
    /// A connection with no permit has no deadline for its preface.
    pub fn new(connection: Box<dyn Connection>, permit: Option<ConnectionPermit>, info: T) -> Self {
        let preface = permit.as_ref().map(|_| (PREFACE_BYTES, Box::pin(sleep(PREFACE_TIMEOUT))));
        Self { connection, preface, _permit: permit, info }
    }
}

impl<T: Clone + Send + Sync + 'static> Connected for Admitted<T> {
    type ConnectInfo = T;

    fn connect_info(&self) -> T {
        self.info.clone()
    }
}

type Ready<T> = Poll<io::Result<T>>;

impl<T: Unpin> AsyncRead for Admitted<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Ready<()> {
        let filled = buffer.filled().len();
        let read = Pin::new(&mut self.connection).poll_read(cx, buffer);
        if let Some((due_bytes, deadline)) = &mut self.preface {
            if read.is_pending() {
                return deadline.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()));
            }
            *due_bytes = due_bytes.saturating_sub(buffer.filled().len() - filled);
            self.preface.take_if(|(due_bytes, _)| *due_bytes == 0);
        }
        read
    }
}

impl<T: Unpin> AsyncWrite for Admitted<T> {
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
