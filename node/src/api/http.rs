//! The plain HTTP routes. Their bodies have etcd's shape.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Value, json};

use super::{Api, ETCD_VERSION};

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
    if is_grpc(&headers) {
        return tonic::Status::unimplemented(format!("Matchpoint does not serve {}", uri.path())).into_http();
    }
    reply(
        StatusCode::NOT_FOUND,
        json!({ "error": "no such route; this port serves gRPC, /health, /version and the JSON gateway under /v3/" }),
    )
}
