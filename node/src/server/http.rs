//! The plain HTTP routes. The bodies of `/health` and `/version` have etcd's shape.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Value, json};
use tonic::Status;

use super::{Api, ETCD_VERSION};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(crate) fn add_routes(router: Router, api: &Api) -> Router {
    let [healthy, ready, measured] = [(); 3].map(|()| api.clone());
    router
        .route("/health", get(move |uri| health(healthy, uri)))
        .route("/version", get(version))
        .route("/livez", get(async || readiness(Ok(()))))
        .route("/readyz", get(async move || readiness(ready.readiness().await)))
        .route("/metrics", get(async move || exposition(measured.scrape().await)))
}

pub(crate) fn exposition(metrics: String) -> Response {
    ([(CONTENT_TYPE, PROMETHEUS_TEXT)], metrics).into_response()
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub(crate) fn readiness(verdict: Result<(), String>) -> Response {
    match verdict {
        Ok(()) => "ok\n".into_response(),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n").into_response(),
    }
}

pub(crate) fn unhealthy(reason: &str) -> Response {
    reply(StatusCode::SERVICE_UNAVAILABLE, json!({ "health": "false", "reason": reason }))
}

pub(crate) fn reply(status: StatusCode, body: Value) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

/// A node is healthy if it could serve a linearizable read, or any read with `?serializable=true`.
async fn health(api: Api, uri: Uri) -> Response {
    let is_local = uri.query().is_some_and(|query| query.split('&').any(|pair| pair == "serializable=true"));
    match if is_local { Ok(()) } else { api.reads.linearize().await } {
        Ok(()) => reply(StatusCode::OK, json!({ "health": "true", "reason": "" })),
        Err(error) => unhealthy(&error.detail),
    }
}

async fn version() -> Response {
    let ours = env!("CARGO_PKG_VERSION");
    reply(StatusCode::OK, json!({ "etcdserver": ETCD_VERSION, "etcdcluster": "3.5.0", "matchpoint": ours }))
}

pub(crate) fn unknown(path: &str, headers: &HeaderMap) -> Status {
    match is_grpc(headers) {
        true => Status::unimplemented(format!("Matchpoint does not serve {path}")),
        false => Status::not_found("no such route; docs/api.md lists those of this port"),
    }
}
