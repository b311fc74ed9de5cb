//! Takes each request of the client port through admission to its handler.

use std::pin::pin;
use std::sync::Arc;

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN, VARY,
};
use axum::http::{HeaderMap, HeaderValue, Method, Request, Response};
use matchpoint_client::etcd::kv_server::KvServer;
use matchpoint_replication::catch_request_panic;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::{Service, ServiceExt};

use super::admission::{Admission, Route, RouteKind, account_of, is_for_probes};
use super::etcd::{KvService, gateway};
use super::ports::ClientInfo;
use super::routes::ROUTES;
use super::shared::http::is_grpc;
use super::shared::{Backend, cancellation};
use super::{console, etcd};
use crate::error::Error;
use crate::memory::Account;

const KV_PATH: &str = "/etcdserverpb.KV/";

pub(super) struct Router {
    backend: Arc<Backend>,
    admission: Arc<Admission>,
    /// Also among `handlers`. See [`handle`](Self::handle).
    kv: KvServer<KvService>,
    handlers: axum::Router,
}

fn unknown_route(path: &str, headers: &HeaderMap) -> Status {
    match is_grpc(headers) {
        true => Status::unimplemented(format!("Matchpoint does not serve {path}")),
        false => Status::not_found("no such route; docs/reference/api.md lists those of this port"),
    }
}

fn refuse(status: Status, as_grpc: bool) -> Response<Body> {
    if as_grpc { status.into_http() } else { gateway::refusal(status).map(Body::new) }
}

/// Lets the pages of `site` read the response.
fn allow_site(mut response: Response<Body>, site: Option<HeaderValue>) -> Response<Body> {
    if let Some(site) = site {
        response.headers_mut().extend([
            (ACCESS_CONTROL_ALLOW_ORIGIN, site),
            (ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("POST, OPTIONS")),
            (ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("accept, content-type, authorization")),
            (VARY, HeaderValue::from_static("origin")),
        ]);
    }
    response
}

impl Router {
    pub fn new(backend: Arc<Backend>, admission: Arc<Admission>, handlers: axum::Router) -> Self {
        Self { kv: etcd::kv_server(backend.clone()), backend, admission, handlers: handlers.with_state(()) }
    }

    /// The account that a request is charged to.
    pub fn account_of<'a>(path: &str, client: &'a ClientInfo) -> &'a Account {
        account_of(ROUTES.get(path), client)
    }

    /// Answers one request. A refusal takes the form that the route's clients expect.
    pub async fn respond(&self, request: Request<Body>) -> Response<Body> {
        let started = Instant::now();
        let as_grpc = is_grpc(request.headers());
        let route = ROUTES.get(request.uri().path());
        let site = route
            .filter(|route| route.kind == RouteKind::Gateway)
            .and(self.admission.allowed_origin(&request));
        // A browser asks this way before a call to another site. So does HAProxy's default health check.
        if request.method() == Method::OPTIONS {
            return allow_site(Response::default(), site);
        }
        let Some(route) = route.filter(|route| self.is_served(route, &request)) else {
            return refuse(unknown_route(request.uri().path(), request.headers()), as_grpc);
        };
        let record = route.method.as_ref().map(|method| self.backend.metrics.etcd.start_call(method));
        let mut response = match self.admission.check_origin(route, &request) {
            Err(status) => refuse(status, as_grpc),
            Ok(()) => match self.admit_and_handle(route, request).await {
                Ok(response) => response,
                Err(error) if route.kind == RouteKind::Console => {
                    console::refusal(error.into()).map(Body::new)
                }
                Err(error) => refuse(error.into(), as_grpc),
            },
        };
        let in_header =
            response.headers().get(Status::GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes()));
        let code = in_header.or(response.extensions().get().copied());
        match route.kind {
            RouteKind::Page | RouteKind::Metrics | RouteKind::Console => {
                console::add_security_headers(response.headers_mut())
            }
            RouteKind::Grpc(_) | RouteKind::Gateway => {
                let has_failed = code.is_some_and(|code| code != Code::Ok) || !response.status().is_success();
                self.backend.metrics.note_call(&route.call, started, has_failed);
            }
            RouteKind::Probe => {}
        }
        if let Some(record) = record {
            response = response.map(|body| record.follow(code, body));
        }
        allow_site(response, site)
    }

    fn is_served(&self, route: &Route, request: &Request<Body>) -> bool {
        match route.kind {
            RouteKind::Probe | RouteKind::Metrics => true,
            _ if is_for_probes(request) => false,
            RouteKind::Gateway | RouteKind::Console | RouteKind::Page => self.backend.etcd.serves_gateway,
            RouteKind::Grpc(_) => true,
        }
    }

    /// After a panic the caller is told that the outcome is unknown.
    async fn admit_and_handle(&self, route: &Route, request: Request<Body>) -> Result<Response<Body>, Error> {
        // Pinned here, so that this large future is not stored a second time.
        let work = pin!(self.admission.admit(route, request, |request| self.handle(request)));
        catch_request_panic(&route.call, work).await?
    }

    /// Most calls are for etcd's KV service. They skip axum's router, which costs more than their handlers do.
    async fn handle(&self, request: Request<Body>) -> Response<Body> {
        let is_direct = request.uri().path().starts_with(KV_PATH)
            && !cancellation::lacks_master(&self.backend.member, request.headers());
        let Ok(response) = match is_direct {
            true => self.kv.clone().call(request).await,
            false => {
                Box::pin(self.handlers.clone().oneshot(request)).await.map(|response| response.map(Body::new))
            }
        };
        response
    }
}

#[cfg(test)]
mod tests {
    use axum::http::StatusCode;
    use matchpoint_client::trailer;
    use matchpoint_replication::OsHost;

    use super::*;
    use crate::config::Config;
    use crate::server::ports::Security;

    async fn broken() -> StatusCode {
        panic!("a bug")
    }

    #[tokio::test]
    async fn a_handler_that_panics_answers_that_the_outcome_is_unknown() {
        let backend = Backend::start_alone(Arc::new(OsHost)).await;
        let member = backend.member.clone();
        let config = Config::alone();
        let security = Security::new(&config, &config.member_config().unwrap()).unwrap();
        let admission = Arc::new(Admission::new(backend.clone(), Arc::new(security)));
        let router = Router::new(backend, admission.clone(), axum::Router::new().fallback(broken));

        for (path, content_type, status) in [
            ("/matchpoint.v1.Store/Call", "application/grpc", StatusCode::OK),
            ("/v3/kv/put", "application/json", StatusCode::SERVICE_UNAVAILABLE),
        ] {
            let request =
                Request::post(path).header("host", "localhost").header("content-type", content_type);
            let response = router.respond(request.body(Body::empty()).unwrap()).await;
            assert_eq!(response.status(), status);
            assert_eq!(response.headers()[trailer::OUTCOME], trailer::UNKNOWN);
        }
        assert_eq!(admission.open_calls(), 0);
        member.stop().await.unwrap();
    }
}
