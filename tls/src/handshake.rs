//! Both sides of a handshake. The caller sets the time limit.

use std::io;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::certificate::explain;
use crate::{Credentials, Secured, Socket};

/// What a caller without TLS is told.
pub const NEEDS_TLS: &str = "this port speaks only TLS";

/// The first byte of a handshake.
const HANDSHAKE: u8 = 22;
const HTTP2_START: &[u8] = b"PRI ";
const SETTINGS_FRAME: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
const GOAWAY: u8 = 7;
const INADEQUATE_SECURITY: u8 = 12;
/// Closing a socket with unread bytes resets it, and the caller could lose the refusal. So up to this much of
/// what a refused caller has sent is read first.
const MAX_DISCARDED_BYTES: u64 = 64 << 10;

/// `HOST` of `HOST:PORT`, without the brackets of an IPv6 address.
pub fn host_of(address: &str) -> &str {
    let host =
        address.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(address, |(host, _)| host);
    host.trim_start_matches('[').trim_end_matches(']')
}

/// The refusal for a caller without TLS, in that caller's protocol. It is fixed, so nothing untrusted is
/// parsed.
fn refusal(is_http2: bool) -> Vec<u8> {
    if is_http2 {
        let header = [0, 0, 8 + NEEDS_TLS.len() as u8, GOAWAY, 0, 0, 0, 0, 0];
        return [&SETTINGS_FRAME[..], &header, &[0; 7], &[INADEQUATE_SECURITY], NEEDS_TLS.as_bytes()]
            .concat();
    }
    let length = NEEDS_TLS.len() + 1;
    format!("HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{NEEDS_TLS}\n")
        .into()
}

/// Whether the other end is a port that [`Credentials::accept`] guards.
pub async fn is_needed_at(mut socket: impl Socket) -> io::Result<bool> {
    let mut answer = refusal(false);
    socket.write_all(b"GET / HTTP/1.1\r\nhost: node\r\n\r\n").await?;
    socket.read_exact(&mut answer).await?;
    Ok(answer == refusal(false))
}

fn in_plain_words(error: io::Error) -> io::Error {
    error.get_ref().and_then(|cause| explain(cause.downcast_ref()?)).map_or(error, io::Error::other)
}

impl Credentials {
    /// Also returns the common name in the caller's certificate, if it has shown one.
    pub async fn accept(&self, socket: impl Socket) -> io::Result<(Secured, Option<String>)> {
        // Larger reads bypass this buffer.
        let mut socket = BufReader::with_capacity(HTTP2_START.len(), socket);
        let start = socket.fill_buf().await?;
        if start.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        } else if start[0] != HANDSHAKE {
            let refusal = refusal(start == HTTP2_START);
            socket.write_all(&refusal).await?;
            _ = tokio::io::copy(&mut socket.take(MAX_DISCARDED_BYTES), &mut tokio::io::sink()).await;
            return Err(io::Error::other("it does not use TLS"));
        }
        let mut changes = self.loaded.subscribe();
        let config = changes.borrow_and_update().server.clone();
        let config = config.ok_or_else(|| io::Error::other("this end has no certificate"))?;
        let accepted = TlsAcceptor::from(config).accept(Box::new(socket) as Box<dyn Socket>).await;
        let stream = accepted.map_err(in_plain_words)?;
        let name = self
            .admit(stream.get_ref().1.peer_certificates().unwrap_or_default())
            .map_err(io::Error::other)?;
        Ok((Secured::new(stream.into(), changes, None), name))
    }

    /// `socket` leads to `address`, whose host the other end's certificate must name.
    pub async fn connect(&self, address: &str, socket: impl Socket) -> io::Result<Secured> {
        let name = ServerName::try_from(host_of(address).to_owned()).map_err(io::Error::other)?;
        let mut changes = self.loaded.subscribe();
        let connector = TlsConnector::from(changes.borrow_and_update().client.clone());
        let connected = connector.connect(name.clone(), Box::new(socket) as Box<dyn Socket>).await;
        let stream =
            connected.map_err(|error| match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidMessage(_)) => io::Error::other("it does not speak TLS"),
                // A process that dies takes the connections in its backlog with it.
                _ if error.kind() == io::ErrorKind::UnexpectedEof => {
                    io::Error::new(io::ErrorKind::ConnectionReset, "it hung up during the TLS handshake")
                }
                _ => in_plain_words(error),
            })?;
        Ok(Secured::new(stream.into(), changes, Some(name)))
    }
}
