//! A connection that lasts for as long as the other end's certificate is trusted.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio_rustls::TlsStream;

use crate::credentials::Loaded;

/// What TLS runs over.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for T {}

type Ready<T> = Poll<io::Result<T>>;

/// A connection whose handshake is done.
pub struct Secured {
    stream: TlsStream<Box<dyn Socket>>,
    /// Completes when the peer is no longer trusted, and is then set to `None`.
    trust: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl Secured {
    /// `changes` has been seen up to the settings of the handshake.
    pub(crate) fn new(
        stream: TlsStream<Box<dyn Socket>>,
        mut changes: watch::Receiver<Arc<Loaded>>,
        server: Option<ServerName<'static>>,
    ) -> Self {
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let trust = async move {
            while changes.changed().await.is_ok() {
                if changes.borrow_and_update().trust.judge(&chain, server.as_ref()).is_err() {
                    return;
                }
            }
            std::future::pending().await
        };
        Self { stream, trust: Some(Box::pin(trust)) }
    }

    fn trusted(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut TlsStream<Box<dyn Socket>>>> {
        self.trust.take_if(|trust| trust.as_mut().poll(cx).is_ready());
        match self.trust {
            Some(_) => Ok(Pin::new(&mut self.stream)),
            None => Err(io::Error::other("the other end's certificate is no longer trusted")),
        }
    }
}

impl AsyncRead for Secured {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Ready<()> {
        match self.trusted(cx)?.poll_read(cx, buffer) {
            // A killed process sends no close_notify. That is a plain end here: HTTP's framing shows what is
            // cut short.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            read => read,
        }
    }
}

impl AsyncWrite for Secured {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Ready<usize> {
        self.trusted(cx)?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Ready<usize> {
        self.trusted(cx)?.poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Ready<()> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Ready<()> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
