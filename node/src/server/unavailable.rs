//! The ports of a node whose data is damaged.
//!
//! Such a node keeps its ports open until its group has healed it, and tells every caller why it does not serve.

use axum::Router;
use axum::http::{HeaderMap, Uri};
use futures_util::StreamExt;
use matchpoint_replication::Listener;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::transport::Server;

use super::monitoring::metrics_response;
use super::probes::{probe_response, unhealthy_response};
use super::shared::http::is_grpc;
use crate::error::Kind;
use crate::observe::scrape_damaged;

/// Answers every call with `reason`, until `closing`.
pub(crate) async fn refuse_all(listener: Listener, reason: String, closing: CancellationToken) {
    let refuse = move |uri: Uri, headers: HeaderMap| {
        let status = Status::from(Kind::Stopping.because(&reason));
        std::future::ready(match uri.path() {
            _ if is_grpc(&headers) => status.into_http(),
            path if path.starts_with("/livez") => probe_response(Ok(())),
            path if path.starts_with("/readyz") => probe_response(Err(reason.clone())),
            "/metrics" => metrics_response(scrape_damaged()),
            _ => unhealthy_response(&reason),
        })
    };
    let routes = Server::builder().accept_http1(true).add_routes(Router::new().fallback(refuse).into());
    _ = routes
        .serve_with_incoming_shutdown(listener.map(std::io::Result::Ok), closing.cancelled_owned())
        .await;
}
