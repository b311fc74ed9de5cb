//! The plain HTTP routes. Their bodies have etcd's shape.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::{Api, ETCD_VERSION};
use crate::gateway;

pub(super) fn add_routes(router: Router, api: Arc<Api>) -> Router {
    router
        .route("/health", get(move |uri| health(api.clone(), uri)))
        .route("/version", get(version))
        .fallback(unknown)
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub(super) fn unhealthy(reason: &str) -> Response {
    reply(StatusCode::SERVICE_UNAVAILABLE, json!({ "health": "false", "reason": reason }))
}

fn reply(status: StatusCode, body: Value) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

/// A node is healthy if it could serve a linearizable read, or any read with `?serializable=true`.
async fn health(api: Arc<Api>, uri: Uri) -> Response {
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

async fn unknown(uri: Uri, headers: HeaderMap) -> Response {
    let path = uri.path();
    // A client that has a password carries on without it when it hears this.
    let status = match path == "/etcdserverpb.Auth/Authenticate" || path.ends_with("/auth/authenticate") {
        true => Status::failed_precondition("etcdserver: authentication is not enabled"),
        false if is_grpc(&headers) => Status::unimplemented(format!("Matchpoint does not serve {path}")),
        false => Status::not_found(
            "no such route; this port serves gRPC, /health, /version and those of etcd's /v3/ routes that docs/etcd.md lists",
        ),
    };
    if is_grpc(&headers) { status.into_http() } else { gateway::refusal(status) }
}

/// tonic gives no reason when a service lacks the method that is called.
pub(super) fn explain_unimplemented<B>(mut response: Response<B>) -> Response<B> {
    let headers = response.headers_mut();
    if headers
        .get(Status::GRPC_STATUS)
        .is_some_and(|code| Code::from_bytes(code.as_bytes()) == Code::Unimplemented)
    {
        headers
            .entry(Status::GRPC_MESSAGE)
            .or_insert(HeaderValue::from_static("Matchpoint does not serve this call"));
    }
    response
}
