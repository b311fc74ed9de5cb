//! Makes the link to a node.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use matchpoint_tls::{Callers, Credentials};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use super::gathering::Gathering;
use super::link::{Link, Login};
use super::options::ConnectOptions;
use crate::error::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A paused node keeps its connections open, and only a ping reveals it.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(1);
/// etcd closes a connection that pings more often than every 5 seconds.
pub(crate) const ETCD_PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// What all the links of a client share.
#[derive(Clone, Default)]
pub(crate) struct Dialer {
    tls: Option<Arc<Credentials>>,
    login: Option<Arc<Login>>,
}

pub(crate) fn with_limits(endpoint: Endpoint, ping_interval: Duration) -> Endpoint {
    endpoint
        // Each stream's own window bounds what it buffers. A few unread cursors would use up a shared one.
        .initial_connection_window_size(i32::MAX as u32)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(ping_interval)
        .keep_alive_timeout(PING_TIMEOUT)
}

fn gathering<T: AsyncWrite>(socket: T) -> TokioIo<Gathering<T>> {
    TokioIo::new(Gathering::new(socket))
}

impl Dialer {
    pub fn new(ConnectOptions { tls, account }: ConnectOptions) -> Result<Self, Error> {
        let tls = tls.map(|files| Credentials::open(files, Callers::Anyone).map(Arc::new)).transpose();
        Ok(Self {
            tls: tls.map_err(|error| Error::BadCredentials(error.to_string()))?,
            login: account.map(|account| Arc::new(Login { account, token: Mutex::default() })),
        })
    }

    /// Also returns the bare address.
    pub fn dial(&self, text: &str, ping_interval: Duration) -> Result<(Arc<str>, Link), Error> {
        let scheme = if self.tls.is_some() { "https://" } else { "http://" };
        let address: Arc<str> = text.trim().trim_start_matches(scheme).trim_end_matches('/').into();
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok().filter(|endpoint| {
            let uri = endpoint.uri();
            uri.port_u16().is_some() && uri.path() == "/" && uri.host().is_some_and(|host| !host.is_empty())
        });
        let endpoint = with_limits(endpoint.ok_or_else(|| Error::BadEndpoint(text.into()))?, ping_interval);
        let Some(tls) = self.tls.clone() else {
            let mut plain = HttpConnector::new();
            plain.set_nodelay(true);
            plain.set_connect_timeout(Some(CONNECT_TIMEOUT));
            let connector = plain.map_response(|socket: TokioIo<_>| gathering(socket.into_inner()));
            return Ok((address, self.link(endpoint.connect_with_connector_lazy(connector))));
        };
        let origin = format!("https://{address}").parse().map_err(|_| Error::BadEndpoint(text.into()))?;
        let target = address.clone();
        let connector = tower::service_fn(move |_| {
            let (tls, address) = (tls.clone(), target.clone());
            async move {
                let socket = TcpStream::connect(&*address).await?;
                socket.set_nodelay(true)?;
                tls.reload();
                timeout(CONNECT_TIMEOUT, tls.connect(&address, socket)).await?.map(gathering)
            }
        });
        Ok((address, self.link(endpoint.origin(origin).connect_with_connector_lazy(connector))))
    }

    pub fn link(&self, channel: Channel) -> Link {
        Link { channel, login: self.login.clone(), logging_in: Arc::default() }
    }
}
