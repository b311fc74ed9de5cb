//! The one way into the client port. Every request passes here before any of its body is read.
//!
//! The gate finds the route, keeps out other sites' pages, takes a place for the call, and checks that the caller
//! has the route's clearance. The handler then gets the [`Caller`].

mod decoded_size;
mod origin;
mod request_memory;
mod routes;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::header::AUTHORIZATION;
use axum::http::{Request, Response};
use http_body_util::BodyExt;
use matchpoint_client::limits::{MAX_CALLS, MAX_PUBLIC_CALLS};
use matchpoint_client::login;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::{Code, Status};

pub(crate) use self::request_memory::cut_off;
pub(crate) use self::routes::Clearance;
pub use self::routes::paths;
use self::routes::{Kind, ROUTES, Route};
use super::etcd::gateway;
use super::ports::Visitor;
use super::{Handlers, console, is_grpc, unknown};
use crate::access::{Caller, Rights};
use crate::chunked::substitute_body;
use crate::error::{self, Error};

pub(crate) struct Gate {
    calls: Arc<Semaphore>,
    public_calls: Arc<Semaphore>,
    intake_bytes: Arc<AtomicUsize>,
}

impl Default for Gate {
    fn default() -> Self {
        let [calls, public_calls] =
            [MAX_CALLS, MAX_PUBLIC_CALLS].map(|count| Arc::new(Semaphore::new(count)));
        Self { calls, public_calls, intake_bytes: Arc::default() }
    }
}

impl Gate {
    pub fn open_calls(&self) -> usize {
        MAX_CALLS - self.calls.available_permits()
    }

    pub fn intake_bytes(&self) -> usize {
        self.intake_bytes.load(Ordering::Relaxed)
    }
}

fn caller_of<B>(request: &Request<B>) -> Caller {
    let caller =
        request.extensions().get::<Visitor>().map(|visitor| visitor.caller.clone()).unwrap_or_default();
    let token = request.headers().get(login::TOKEN).or_else(|| request.headers().get(AUTHORIZATION));
    match token.filter(|token| !token.is_empty()) {
        Some(token) => caller.with_token(token.as_bytes()),
        None => caller,
    }
}

fn refuse(status: Status, as_grpc: bool) -> Response<Body> {
    if as_grpc { status.into_http() } else { gateway::refusal(status).map(Body::new) }
}

impl Handlers {
    pub async fn pass_gate(&self, request: Request<Body>) -> Response<Body> {
        let (api, started, as_grpc) = (&self.api, Instant::now(), is_grpc(request.headers()));
        let Some(route) = ROUTES.get(request.uri().path()) else {
            return refuse(unknown(request.uri().path(), request.headers()), as_grpc);
        };
        let is_page = matches!(route.kind, Kind::Page | Kind::Console);
        let mut response = match api.security.check_site(&request, is_page) {
            Err(status) if route.kind != Kind::Probe => refuse(status, as_grpc),
            _ => self.handle(route, request).await.unwrap_or_else(|error| match route.kind {
                Kind::Console => console::refusal(error.into()).map(Body::new),
                _ => refuse(error.into(), as_grpc),
            }),
        };
        if is_page {
            console::confine(response.headers_mut());
        } else if route.kind != Kind::Probe {
            let code =
                response.headers().get(Status::GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes()));
            api.metrics.note_call(
                &route.call,
                started,
                code.is_some_and(|code| code != Code::Ok) || !response.status().is_success(),
            );
        }
        response
    }

    async fn handle(&self, route: &Route, mut request: Request<Body>) -> Result<Response<Body>, Error> {
        let (gate, metrics) = (&self.api.gate, &self.api.metrics);
        let places = if route.clearance == Clearance::Public { &gate.public_calls } else { &gate.calls };
        let place = (route.kind != Kind::Probe).then(|| places.clone().try_acquire_owned()).transpose();
        let place = place.map_err(|_| {
            metrics.note_refusal(error::Kind::Busy.because("the node has reached its limit of calls"))
        })?;
        if route.clearance != Clearance::Public {
            let api = self.api.acting_for(caller_of(&request));
            let need = |rights: Rights| {
                if route.clearance == Clearance::Root { rights.require_root() } else { Ok(()) }
            };
            api.admit_by(|rules| need(rules.rights_at(&api.pass.caller, api.member.host().wall_time())?))
                .await?;
            request.extensions_mut().insert(api.pass.caller);
        }
        let (head, body) = request.into_parts();
        let (body, share) = request_memory::weigh(body, route, &gate.intake_bytes, metrics.overloads.clone());
        let response = self.answer(Request::from_parts(head, body)).await;
        if let Some(refusal) = share.refusal.get().filter(|_| !route.is_stream) {
            return Err(refusal.clone());
        }
        // The call keeps its place until its response has been sent.
        let keep_place = move |error| (&place, error).1;
        Ok(substitute_body(response).map(|body| Body::new(body.map_err(keep_place))))
    }
}
