//! Makes the link to a node.
//!
//! Every setting of a connection lives in the [`Dialer`]. A client that is derived from another gets a clone of
//! it, and so cannot miss one.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryFutureExt;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use matchpoint_tls::{Callers, Credentials};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use super::gathering::Gathering;
use super::link::{Link, Login};
use super::options::ConnectOptions;
use crate::error::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A frozen node keeps its connections open, and only an unanswered ping reveals it.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(1);
/// By default etcd closes a connection that keeps pinging less than 5 seconds apart, with GOAWAY `too_many_pings`.
/// It also forbids pings while no call is open, which tonic does not send.
pub(crate) const ETCD_PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(crate) struct Dialer {
    tls: Option<Arc<Credentials>>,
    login: Option<Arc<Login>>,
    ping_interval: Duration,
    /// The nodes that the caller's own connector reaches, by name.
    custom: Arc<[(Arc<str>, Channel)]>,
}

fn with_limits(endpoint: Endpoint, ping_interval: Duration) -> Endpoint {
    endpoint
        // The streams of a connection share this window, so a few unread cursors could stall every call. Each
        // stream's own window still bounds what it buffers.
        .initial_connection_window_size(i32::MAX as u32)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(ping_interval)
        .keep_alive_timeout(PING_TIMEOUT)
}

fn gathering<T: AsyncWrite>(socket: T) -> TokioIo<Gathering<T>> {
    TokioIo::new(Gathering::new(socket))
}

impl Dialer {
    pub fn new(options: ConnectOptions, ping_interval: Duration) -> Result<Self, Error> {
        let tls =
            options.tls.map(|files| Credentials::open(files, Callers::Anyone).map(Arc::new)).transpose();
        Ok(Self {
            tls: tls.map_err(|error| Error::BadCredentials(error.to_string()))?,
            login: options.account.map(|account| Arc::new(Login::new(account))),
            ping_interval,
            custom: Arc::default(),
        })
    }

    pub fn with_connector<C, F>(
        names: &[Arc<str>],
        connect: impl Fn(String) -> F + Clone + Send + 'static,
    ) -> Self
    where
        C: AsyncRead + AsyncWrite + Send + Unpin + 'static,
        F: Future<Output = io::Result<C>> + Send + 'static,
    {
        let channel = |name: String| {
            let connect = connect.clone();
            let connector = tower::service_fn(move |_| connect(name.clone()).map_ok(TokioIo::new));
            with_limits(Endpoint::from_static("http://node"), PING_INTERVAL)
                .connect_with_connector_lazy(connector)
        };
        let custom = names.iter().map(|name| (name.clone(), channel(name.to_string()))).collect();
        Self { tls: None, login: None, ping_interval: PING_INTERVAL, custom }
    }

    /// Returns the endpoint's address without its scheme, and a link that connects on first use.
    pub fn dial(&self, text: &str) -> Result<(Arc<str>, Link), Error> {
        if let Some((name, channel)) = self.custom.iter().find(|(name, _)| **name == *text) {
            return Ok((name.clone(), self.link(channel.clone())));
        }
        let scheme = if self.tls.is_some() { "https://" } else { "http://" };
        let address: Arc<str> = text.trim().trim_start_matches(scheme).trim_end_matches('/').into();
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok().filter(|endpoint| {
            let uri = endpoint.uri();
            uri.port_u16().is_some() && uri.path() == "/" && uri.host().is_some_and(|host| !host.is_empty())
        });
        let endpoint =
            with_limits(endpoint.ok_or_else(|| Error::BadEndpoint(text.into()))?, self.ping_interval);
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

    fn link(&self, channel: Channel) -> Link {
        Link::new(channel, self.login.clone())
    }
}
