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
        .route("/health", get(move || health(api.clone())))
        .route("/version", get(version))
        .fallback(unknown)
}

fn reply(status: StatusCode, body: Value) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

/// A node is healthy if it could serve a linearizable read.
async fn health(api: Arc<Api>) -> Response {
    match api.reads.linearize().await {
        Ok(()) => reply(StatusCode::OK, json!({ "health": "true", "reason": "" })),
        Err(error) => {
            reply(StatusCode::SERVICE_UNAVAILABLE, json!({ "health": "false", "reason": error.detail }))
        }
    }
}

async fn version() -> Response {
    let ours = env!("CARGO_PKG_VERSION");
    reply(StatusCode::OK, json!({ "etcdserver": ETCD_VERSION, "etcdcluster": "3.5.0", "matchpoint": ours }))
}

async fn unknown(uri: Uri, headers: HeaderMap) -> Response {
    if headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        return tonic::Status::unimplemented(format!("Matchpoint does not serve {}", uri.path())).into_http();
    }
    reply(
        StatusCode::NOT_FOUND,
        json!({ "error": "no such route; this port serves gRPC, /health and /version" }),
    )
}
