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
/// of its own, or it would keep its place for good.
const PREFACE_BYTES: usize = 24;
const PREFACE_TIMEOUT: Duration = Duration::from_secs(5);

/// The places on one port.
pub struct Places {
    free: Arc<Semaphore>,
    limit: usize,
    kind: &'static str,
    has_warned: bool,
}

/// Is free again when it is dropped.
pub struct Place(#[expect(dead_code, reason = "it is only held")] OwnedSemaphorePermit);

impl Places {
    /// `kind` names the connections in the warning.
    pub fn new(limit: usize, kind: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(limit)), limit, kind, has_warned: false }
    }

    pub fn take(&mut self) -> Option<Place> {
        let (place, Self { limit, kind, .. }) = (self.free.clone().try_acquire_owned().ok(), &self);
        if place.is_none() && !self.has_warned {
            tracing::warn!(
                mark = Mark::ConnectionLimitReached.name(),
                "connections: {limit} {kind} connections are open, so new ones are closed"
            );
        }
        // It warns again only after the crowd has thinned, not each time that one place is retaken.
        self.has_warned = place.is_none() || (self.has_warned && self.free.available_permits() < limit / 2);
        place.map(Place)
    }
}

/// Closes new connections while `limit` are open. `kind` names them in the warning.
pub fn limit_connections(listener: Listener, limit: usize, kind: &'static str) -> Listener {
    let mut places = Places::new(limit, kind);
    let admit = move |connection| {
        future::ready(places.take().map(|place| Box::new(Admitted::new(connection, Some(place), ())) as _))
    };
    listener.filter_map(admit).boxed()
}

/// A connection, with what each of its requests is to know of it.
pub struct Admitted<T> {
    connection: Box<dyn Connection>,
    /// How many bytes are still due, and by when.
    preface: Option<(usize, Pin<Box<Sleep>>)>,
    _place: Option<Place>,
    info: T,
}

impl<T> Admitted<T> {
    /// One that takes no place has no deadline.
    pub fn new(connection: Box<dyn Connection>, place: Option<Place>, info: T) -> Self {
        let preface = place.as_ref().map(|_| (PREFACE_BYTES, Box::pin(sleep(PREFACE_TIMEOUT))));
        Self { connection, preface, _place: place, info }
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
