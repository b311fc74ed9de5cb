//! The client port of a node that has no data to serve.

use axum::Router;
use axum::http::{HeaderMap, Uri};
use futures_util::StreamExt;
use matchpoint_replication::Listener;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::transport::Server;

use super::http::{exposition, is_grpc, readiness, unhealthy};
use crate::error::Kind;
use crate::observe::scrape_damaged;

/// Starts a task that answers every call with `reason`, until `closing`.
pub(crate) fn refuse_all(listener: Listener, reason: String, closing: CancellationToken) {
    let refuse = move |uri: Uri, headers: HeaderMap| {
        let status = Status::from(Kind::Stopping.because(&reason));
        std::future::ready(match uri.path() {
            _ if is_grpc(&headers) => status.into_http(),
            "/livez" => readiness(Ok(())),
            "/readyz" => readiness(Err(reason.clone())),
            "/metrics" => exposition(scrape_damaged()),
            _ => unhealthy(&reason),
        })
    };
    let routes = Server::builder().accept_http1(true).add_routes(Router::new().fallback(refuse).into());
    tokio::spawn(
        routes.serve_with_incoming_shutdown(listener.map(std::io::Result::Ok), closing.cancelled_owned()),
    );
}
