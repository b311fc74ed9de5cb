//! The way to one node: its address, TLS, and logging in.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};
use futures_util::{FutureExt, TryFutureExt};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use matchpoint_tls::{Callers, Credentials};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderValue, Request, Response};
use tonic::metadata::MetadataValue;
use tonic::transport::{Channel, Endpoint};
use tower::{BoxError, Service, ServiceExt};

use super::session::lock;
use super::{PING_TIMEOUT, PROBE_TIMEOUT};
use crate::error::{describe, is_unauthenticated};
use crate::etcd::AuthenticateRequest;
use crate::etcd::auth_client::AuthClient;
use crate::{Error, Gathering, TlsFiles, login, trailer};

const TOKEN_ENDED: &str = "the client has to log in again";
/// Retries at this pace never use up a user's allowance of failed log-ins.
const DOUBT_PAUSE: Duration = Duration::from_secs(5);

/// How a client secures its connections, and who it is.
///
/// ```no_run
/// # use matchpoint_client::{Client, ConnectOptions, Error, TlsFiles};
/// # fn example() -> Result<(), Error> {
/// let options = ConnectOptions::new().tls(TlsFiles::trusting("certs/ca.crt")).user("ada", "secret");
/// let client = Client::with_options(["db1.example:2379", "db2.example:2379"], options)?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ConnectOptions {
    tls: Option<TlsFiles>,
    account: Option<AuthenticateRequest>,
}

impl ConnectOptions {
    /// No TLS, and no user.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses TLS. The files are read again for each new connection. With an identity and no
    /// [`user`](Self::user), the client is the user whom its certificate's common name names.
    pub fn tls(self, files: TlsFiles) -> Self {
        Self { tls: Some(files), ..self }
    }

    /// Logs in by password, and again whenever its token has ended.
    pub fn user(self, name: impl Into<String>, password: impl Into<String>) -> Self {
        Self { account: Some(AuthenticateRequest { name: name.into(), password: password.into() }), ..self }
    }
}

struct Login {
    account: AuthenticateRequest,
    /// Empty if the group asks for none.
    token: Mutex<Option<HeaderValue>>,
}

/// What all the links of a client share.
#[derive(Clone, Default)]
pub(super) struct Dialer {
    tls: Option<Arc<Credentials>>,
    login: Option<Arc<Login>>,
}

/// A channel that gives each call a token.
#[derive(Clone)]
pub(super) struct Link {
    channel: Channel,
    login: Option<Arc<Login>>,
    /// Calls to one node share a log-in, and do not wait for one at a node that may be frozen. It holds the node's
    /// last doubt of the password, with its time.
    logging_in: Arc<tokio::sync::Mutex<Option<(Instant, Status)>>>,
}

pub(super) fn with_limits(endpoint: Endpoint, ping_interval: Duration) -> Endpoint {
    endpoint
        // Each stream's own window bounds what it buffers. A few unread cursors would use up a shared one.
        .initial_connection_window_size(i32::MAX as u32)
        .connect_timeout(PROBE_TIMEOUT)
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
            plain.set_connect_timeout(Some(PROBE_TIMEOUT));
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
                timeout(PROBE_TIMEOUT, tls.connect(&address, socket)).await?.map(gathering)
            }
        });
        Ok((address, self.link(endpoint.origin(origin).connect_with_connector_lazy(connector))))
    }

    pub fn link(&self, channel: Channel) -> Link {
        Link { channel, login: self.login.clone(), logging_in: Arc::default() }
    }
}

/// Whether the call had no effect, and the next one logs in again.
pub(super) fn wants_login(status: &Status) -> bool {
    status.message() == TOKEN_ENDED
}

fn not_applied(mut status: Status) -> Status {
    status.metadata_mut().insert(trailer::OUTCOME, MetadataValue::from_static(trailer::NOT_APPLIED));
    status
}

impl Link {
    /// Also returns whether the token is new.
    async fn token(&self, login: &Login) -> Result<(HeaderValue, bool), Status> {
        let known = || lock(&login.token).clone().map(|token| (token, false));
        if let Some(known) = known() {
            return Ok(known);
        }
        let mut doubt = self.logging_in.lock().await;
        if let Some(known) = known() {
            return Ok(known);
        } else if let Some((_, status)) = doubt.as_ref().filter(|(at, _)| at.elapsed() < DOUBT_PAUSE) {
            return Err(status.clone());
        }
        let text = match AuthClient::new(self.channel.clone()).authenticate(login.account.clone()).await {
            Ok(response) => response.into_inner().token,
            Err(status) if status.message() == login::NOT_ENABLED => String::new(),
            Err(status) if describe(&status) == login::DOUBTED => {
                return Err(doubt.insert((Instant::now(), status)).1.clone());
            }
            Err(status) => return Err(not_applied(status)),
        };
        let mut token =
            HeaderValue::try_from(text).map_err(|_| Status::unauthenticated("the token is malformed"))?;
        token.set_sensitive(true);
        Ok((lock(&login.token).insert(token).clone(), true))
    }

    async fn call_as(
        self,
        login: Arc<Login>,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, BoxError> {
        let (token, is_new) = self.token(&login).await?;
        if !token.is_empty() {
            request.headers_mut().insert(login::TOKEN, token.clone());
        }
        let response = self.channel.oneshot(request).await?;
        if !Status::from_header_map(response.headers()).is_some_and(|status| is_unauthenticated(&status)) {
            return Ok(response);
        }
        lock(&login.token).take_if(|known| *known == token);
        if is_new && !token.is_empty() {
            return Ok(response);
        }
        // The request is spent, so the caller's own retry has to log in again.
        Err(not_applied(Status::unavailable(TOKEN_ENDED)).into())
    }
}

impl Service<Request<Body>> for Link {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = Either<
        futures_util::future::ErrInto<<Channel as Service<Request<Body>>>::Future, BoxError>,
        BoxFuture<'static, Result<Response<Body>, BoxError>>,
    >;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        if self.login.is_some() {
            Poll::Ready(Ok(()))
        } else {
            self.channel.poll_ready(cx).map_err(Into::into)
        }
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        match self.login.clone() {
            None => Either::Left(self.channel.call(request).err_into()),
            Some(login) => Either::Right(self.clone().call_as(login, request).boxed()),
        }
    }
}
