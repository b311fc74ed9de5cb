//! Bounds the connections on a port, so that they cannot take the descriptors that the log needs.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{StreamExt, future};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};

use crate::{Connection, Listener};

/// HTTP/2's pings start only after its preface, so a connection that never sends one needs a deadline
/// of its own, or it would keep its place for good.
const PREFACE_BYTES: usize = 24;
const PREFACE_TIMEOUT: Duration = Duration::from_secs(5);

/// Closes new connections while `limit` are open. `kind` names them in the warning.
pub fn limit_connections(listener: Listener, limit: usize, kind: &'static str) -> Listener {
    let (places, mut warned) = (Arc::new(Semaphore::new(limit)), false);
    let admit = move |connection| {
        let place = places.clone().try_acquire_owned().ok();
        if place.is_none() && !warned {
            tracing::warn!("connections: {limit} {kind} connections are open, so new ones are closed");
        }
        // It warns again only after the crowd has thinned, not each time that one place is retaken.
        warned = place.is_none() || (warned && places.available_permits() < limit / 2);
        let preface = Some((PREFACE_BYTES, Box::pin(sleep(PREFACE_TIMEOUT))));
        future::ready(place.map(|place| Box::new(Admitted { connection, preface, _place: place }) as _))
    };
    listener.filter_map(admit).boxed()
}

struct Admitted {
    connection: Box<dyn Connection>,
    /// How many bytes are still due, and by when.
    preface: Option<(usize, Pin<Box<Sleep>>)>,
    _place: OwnedSemaphorePermit,
}

type Ready<T> = Poll<io::Result<T>>;

impl AsyncRead for Admitted {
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

impl AsyncWrite for Admitted {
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
