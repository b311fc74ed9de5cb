//! Decides whether a request may enter the client port, before any of its body is read.
//!
//! Every request goes through these steps, whichever API it is for:
//!
//! 1. It must not come from another site's web page (`origin`).
//! 2. It takes one of a limited number of permits, and some of its connection's [memory](crate::memory). It keeps both
//!    until its response has been sent.
//! 3. Its caller must have the clearance of its [`Route`]. The handler then finds the [`Caller`] in the
//!    request's extensions.
//! 4. Its body reserves memory as it is read (`request_memory`), after any `compression` is undone.
//! 5. Its response is charged as it is sent (`response_memory`).

mod compression;
mod origin;
mod request_memory;
mod response_memory;
mod route;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::header::{AUTHORIZATION, ORIGIN};
use axum::http::{HeaderName, HeaderValue, Request, Response};
use matchpoint_client::limits::{MAX_CALLS, MAX_PUBLIC_CALLS};
use matchpoint_client::login;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;

pub(super) use self::request_memory::stream_refusal;
use self::response_memory::{CALL_BYTES, ChargedBody};
pub(super) use self::route::{Clearance, Route, RouteKind};
use super::ports::{ClientInfo, Security};
use super::shared::Backend;
use super::shared::chunked_body::substitute_body;
use super::shared::messages::divert_body;
use crate::access::Caller;
use crate::error::{Error, Kind};
use crate::memory::Account;

/// The gateway also takes gRPC's metadata, under a prefix.
static TOKEN_HEADERS: [HeaderName; 4] = [
    HeaderName::from_static(login::TOKEN),
    AUTHORIZATION,
    HeaderName::from_static("grpc-metadata-token"),
    HeaderName::from_static("grpc-metadata-authorization"),
];

pub(super) struct Admission {
    backend: Arc<Backend>,
    security: Arc<Security>,
    calls: Arc<Semaphore>,
    /// Calls that need no login have permits of their own, so that a flood of them locks no user out.
    public_calls: Arc<Semaphore>,
    request_bytes: Arc<AtomicUsize>,
}

/// Who a request claims to come from, by its connection's certificate and its token.
fn caller_of<B>(request: &Request<B>) -> Caller {
    let caller =
        request.extensions().get::<ClientInfo>().map(|client| client.caller.clone()).unwrap_or_default();
    let token = TOKEN_HEADERS.iter().find_map(|name| request.headers().get(name));
    match token.filter(|token| !token.is_empty()) {
        Some(token) => caller.with_token(token.as_bytes()),
        None => caller,
    }
}

/// Whether `request` has come to a port that is only for probes.
pub(super) fn is_for_probes<B>(request: &Request<B>) -> bool {
    request.extensions().get::<ClientInfo>().is_some_and(|client| client.is_for_probes)
}

/// The account that a call on `route` is charged to.
pub(super) fn account_of<'a>(route: Option<&Route>, client: &'a ClientInfo) -> &'a Account {
    let is_public = route.is_none_or(|route| route.clearance == Clearance::Public);
    if is_public { &client.public_memory } else { &client.memory }
}

impl Admission {
    pub fn new(backend: Arc<Backend>, security: Arc<Security>) -> Self {
        Self {
            backend,
            security,
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
            public_calls: Arc::new(Semaphore::new(MAX_PUBLIC_CALLS)),
            request_bytes: Arc::default(),
        }
    }

    /// Those that need a login.
    pub fn open_calls(&self) -> usize {
        MAX_CALLS - self.calls.available_permits()
    }

    /// The memory that is reserved for requests.
    pub fn request_bytes(&self) -> usize {
        self.request_bytes.load(Ordering::Relaxed)
    }

    /// The first step of admission. Call [`admit`](Self::admit) next.
    pub fn check_origin(&self, route: &Route, request: &Request<Body>) -> Result<(), Status> {
        match route.kind {
            RouteKind::Probe => Ok(()),
            RouteKind::Metrics
                if is_for_probes(request) || self.security.hosts.iter().any(|host| host == "*") =>
            {
                Ok(())
            }
            RouteKind::Gateway if self.allowed_origin(request).is_some() => Ok(()),
            RouteKind::Metrics | RouteKind::Page | RouteKind::Console => {
                origin::check_origin(&self.security, request, true)
            }
            RouteKind::Grpc(_) | RouteKind::Gateway => origin::check_origin(&self.security, request, false),
        }
    }

    /// The site of the web page that sends `request`, if the operator lets it use the gateway.
    pub fn allowed_origin(&self, request: &Request<Body>) -> Option<HeaderValue> {
        let allowed = &self.backend.etcd.allowed_origins;
        let is_allowed = |origin: &&HeaderValue| allowed.iter().any(|site| site == "*" || site == *origin);
        request.headers().get(ORIGIN).filter(is_allowed).cloned()
    }

    /// Runs `handler` if the request is admitted.
    pub async fn admit<F: Future<Output = Response<Body>>>(
        &self,
        route: &Route,
        mut request: Request<Body>,
        handler: impl FnOnce(Request<Body>) -> F,
    ) -> Result<Response<Body>, Error> {
        let permit = self.take_permit(route)?;
        let client = request.extensions().get::<ClientInfo>();
        let memory =
            client.map_or(&self.backend.own_memory, |client| account_of(Some(route), client)).clone();
        let call_memory = match route.kind {
            RouteKind::Probe => memory.charge(CALL_BYTES),
            _ => memory.try_reserve(CALL_BYTES).map_err(|error| self.backend.metrics.note_refusal(error))?,
        };
        if route.clearance != Clearance::Public {
            let caller = self.check_clearance(caller_of(&request), route.clearance).await?;
            request.extensions_mut().insert(caller);
        }
        let (mut head, body) = request.into_parts();
        let max_bytes = request_memory::max_request_bytes(route, &memory);
        let body = compression::inflate(&mut head.headers, body, &memory, max_bytes);
        let overloads = self.backend.metrics.overloads.clone();
        let (body, reservation) = request_memory::meter(body, route, &memory, &self.request_bytes, overloads);
        let mut request = Request::from_parts(head, body);
        request.extensions_mut().insert(memory);
        if route.is_stream && route.clearance != Clearance::Public && route.kind != RouteKind::Gateway {
            request = divert_body(request);
        }
        let response = handler(request).await;
        // The handler only saw its body fail, and may have worded that as a malformed request.
        if let Some(refusal) = reservation.refusal.get().filter(|_| !route.is_stream) {
            return Err(refusal.clone());
        }
        Ok(substitute_body(response)
            .map(|body| Body::new(ChargedBody::new(body, call_memory, reservation, permit))))
    }

    /// A probe takes none, since an overloaded node must still answer its load balancer.
    fn take_permit(&self, route: &Route) -> Result<Option<OwnedSemaphorePermit>, Error> {
        if route.kind == RouteKind::Probe {
            return Ok(None);
        }
        let permits = if route.clearance == Clearance::Public { &self.public_calls } else { &self.calls };
        permits.clone().try_acquire_owned().map(Some).map_err(|_| {
            self.backend.metrics.note_refusal(Kind::Busy.because("the node has reached its limit of calls"))
        })
    }

    async fn check_clearance(&self, caller: Caller, clearance: Clearance) -> Result<Caller, Error> {
        let call = self.backend.for_caller(caller);
        call.authorize_by(|rules| {
            let wall_time = call.member.host().wall_time();
            let rights =
                call.sessions.admit(rules, &call.authorizer.caller, wall_time, || call.group_time_ms())?;
            if clearance == Clearance::Root { rights.require_root() } else { Ok(()) }
        })
        .await?;
        Ok(call.authorizer.caller)
    }
}
