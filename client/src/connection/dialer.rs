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
use matchpoint_tls::{Callers, Credentials, Socket};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};
use tower::{BoxError, ServiceExt};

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
        if let Some(path) = text.trim().strip_prefix("unix:").filter(|path| path.parse::<u16>().is_err()) {
            let path = Arc::<str>::from(path.strip_prefix("//").unwrap_or(path));
            let connect = move || {
                let path = path.clone();
                async move { UnixStream::connect(&*path).await }
            };
            let endpoint = with_limits(Endpoint::from_static("http://localhost"), self.ping_interval);
            return Ok((text.trim().into(), self.link_over(endpoint, "localhost", connect)?));
        }
        let scheme = if self.tls.is_some() { "https://" } else { "http://" };
        let address: Arc<str> = text.trim().trim_start_matches(scheme).trim_end_matches('/').into();
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok().filter(|endpoint| {
            let uri = endpoint.uri();
            uri.port_u16().is_some() && uri.path() == "/" && uri.host().is_some_and(|host| !host.is_empty())
        });
        let endpoint =
            with_limits(endpoint.ok_or_else(|| Error::BadEndpoint(text.into()))?, self.ping_interval);
        let uri = endpoint.uri().clone();
        let connect = move || {
            // It races a name's IPv6 and IPv4 addresses, since either kind may be silent.
            let mut connector = HttpConnector::new();
            connector.set_nodelay(true);
            connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
            connector.oneshot(uri.clone()).map_ok(TokioIo::into_inner)
        };
        Ok((address.clone(), self.link_over(endpoint, &address, connect)?))
    }

    /// A link over the sockets that `connect` makes. With TLS, the certificate must be for the host of `address`.
    fn link_over<
        S: Socket,
        E: Into<BoxError> + 'static,
        F: Future<Output = Result<S, E>> + Send + 'static,
    >(
        &self,
        endpoint: Endpoint,
        address: &str,
        connect: impl Fn() -> F + Send + 'static,
    ) -> Result<Link, Error> {
        let Some(tls) = self.tls.clone() else {
            let connector =
                tower::service_fn(move |_| connect().map_ok(gathering).map_err(Into::<BoxError>::into));
            return Ok(self.link(endpoint.connect_with_connector_lazy(connector)));
        };
        let origin = format!("https://{address}").parse().map_err(|_| Error::BadEndpoint(address.into()))?;
        let address = Arc::<str>::from(address);
        let connector = tower::service_fn(move |_| {
            let (tls, address, connecting) = (tls.clone(), address.clone(), connect());
            async move {
                let socket = connecting.await.map_err(Into::<BoxError>::into)?;
                tls.reload();
                let secured = timeout(CONNECT_TIMEOUT, tls.connect(&address, socket)).await;
                Ok::<_, BoxError>(gathering(secured.map_err(io::Error::from)??))
            }
        });
        Ok(self.link(endpoint.origin(origin).connect_with_connector_lazy(connector)))
    }

    fn link(&self, channel: Channel) -> Link {
        Link::new(channel, self.login.clone())
    }
}
