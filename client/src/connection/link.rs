//! A gRPC channel to one node that logs in when it has to.
//!
//! A call needs a token, and a token can end at any time. The link notices when a node rejects one, but it cannot send
//! the call again, because the request's body has been consumed. So it forgets the token and fails the call as
//! "not applied". The caller's retry then logs in anew.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderValue, Request, Response};
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tower::{BoxError, Service, ServiceExt};

use crate::error::{describe, is_unauthenticated};
use crate::protocol::etcd::AuthenticateRequest;
use crate::protocol::etcd::auth_client::AuthClient;
use crate::protocol::{login, trailer};
use crate::session::lock;

const TOKEN_ENDED: &str = "the client has to log in again";
/// A node without a master may not know a new password yet. Its refusal still counts against the user's allowance of
/// failed log-ins, so the link waits this long before it asks that node again.
const DOUBT_PAUSE: Duration = Duration::from_secs(5);

/// The account and its token, which all the links of a client share.
pub(super) struct Login {
    account: AuthenticateRequest,
    /// `None` before a log-in. The token is empty if authentication is disabled.
    token: Mutex<Option<HeaderValue>>,
}

impl Login {
    pub fn new(account: AuthenticateRequest) -> Self {
        Self { account, token: Mutex::default() }
    }
}

/// A channel that gives each call a token.
#[derive(Clone)]
pub(crate) struct Link {
    channel: Channel,
    login: Option<Arc<Login>>,
    /// Held during a log-in, so that calls to this node share one. Each link has its own, so that a frozen node does
    /// not hold up log-ins at the others. It keeps the node's latest [`login::DOUBTED`] refusal, with its time.
    logging_in: Arc<tokio::sync::Mutex<Option<(Instant, Status)>>>,
}

/// Whether the call had no effect, and the next one logs in again.
pub(crate) fn wants_login(status: &Status) -> bool {
    status.message() == TOKEN_ENDED
}

fn not_applied(mut status: Status) -> Status {
    status.metadata_mut().insert(trailer::OUTCOME, MetadataValue::from_static(trailer::NOT_APPLIED));
    status
}

impl Link {
    pub(super) fn new(channel: Channel, login: Option<Arc<Login>>) -> Self {
        Self { channel, login, logging_in: Arc::default() }
    }

    /// Returns the token, and whether this call has logged in to get it.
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
        // If the node rejects a token that it has just given, another log-in will not help.
        if is_new && !token.is_empty() {
            return Ok(response);
        }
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
