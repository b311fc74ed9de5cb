//! The [`Host`] of a real machine: TCP, unix sockets, and tokio's threads.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use hyper_util::client::legacy::connect::HttpConnector;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tonic::codegen::Service;

use crate::runtime::host::{Arrivals, Connection, Host, Listener, Origin};

/// So many connections may wait to be accepted, as when all clients return after a failover. Linux allows no more
/// than `net.core.somaxconn`.
const BACKLOG: i32 = 4096;

type Accepting<'a> = BoxFuture<'a, io::Result<(Box<dyn Connection>, Origin)>>;

/// The real machine, through the current tokio runtime. It also listens at `unix:PATH`.
pub struct OsHost;

const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
/// A connection whose other machine has vanished ends after about four minutes. HTTP/1 has no pings for that.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(20));

fn tuned(stream: TcpStream) -> io::Result<Box<dyn Connection>> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(Box::new(stream))
}

/// The connections that `accept` gives, which is tried again after a failure.
fn arrivals<L: Send + Sync + 'static>(listener: L, accept: fn(&L) -> Accepting<'_>) -> Arrivals {
    let next = move |listener| async move {
        loop {
            match accept(&listener).await {
                Ok(arrival) => return Some((arrival, listener)),
                Err(error) => tracing::warn!("cannot accept a connection: {error}"),
            }
            tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
        }
    };
    stream::unfold(listener, next).boxed()
}

async fn listen_on_tcp(address: &str) -> io::Result<Arrivals> {
    let listener = TcpListener::bind(address).await?;
    SockRef::from(&listener).listen(BACKLOG)?;
    Ok(arrivals(listener, |listener| {
        Box::pin(async {
            let (stream, from) = listener.accept().await?;
            Ok((tuned(stream)?, Origin { address: Some(from.ip().to_canonical()), user: None }))
        })
    }))
}

/// Takes the place of a socket that nobody listens on, which a killed process leaves behind.
async fn listen_on_unix_socket(path: &str) -> io::Result<Arrivals> {
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).await.is_err_and(is_refused) {
        std::fs::remove_file(path)?;
    }
    Ok(arrivals(UnixListener::bind(path)?, |listener| {
        Box::pin(async { Ok((Box::new(listener.accept().await?.0) as _, Origin::default())) })
    }))
}

/// A name's IPv6 and IPv4 addresses are raced, since either kind may be silent (RFC 8305).
async fn connect_by_name(address: &str) -> io::Result<TcpStream> {
    let uri = format!("http://{address}").parse().map_err(io::Error::other)?;
    let connected = HttpConnector::new().call(uri).await;
    // Callers tell a refused connection from other failures.
    connected.map(|socket| socket.into_inner()).map_err(|error| {
        match error.source().and_then(|cause| cause.downcast_ref::<io::Error>()) {
            Some(cause) => io::Error::new(cause.kind(), cause.to_string()),
            None => io::Error::other(error),
        }
    })
}

impl Host for OsHost {
    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
        async move { Ok(self.listen_to(address).await?.map(|(connection, _)| connection).boxed()) }.boxed()
    }

    fn listen_to<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Arrivals>> {
        match address.strip_prefix("unix:") {
            Some(path) if path.parse::<u16>().is_err() => listen_on_unix_socket(path).boxed(),
            _ => listen_on_tcp(address).boxed(),
        }
    }

    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
        Box::pin(async move {
            tuned(match address.parse::<SocketAddr>() {
                Ok(address) => TcpStream::connect(address).await?,
                Err(_) => connect_by_name(address).await?,
            })
        })
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(job);
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::now()
    }
}
