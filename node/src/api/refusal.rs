//! The client port of a node that has no data to serve.

use axum::Router;
use axum::http::HeaderMap;
use futures_util::StreamExt;
use matchpoint_replication::Listener;
use tonic::Status;
use tonic::transport::Server;

use super::http::{is_grpc, unhealthy};
use crate::error::Kind;

/// Answers every call with `reason`, until `closing`.
pub(crate) async fn refuse_all(listener: Listener, reason: String, closing: impl Future<Output = ()>) {
    let refuse = move |headers: HeaderMap| {
        // A trailer holds only ASCII, and a path may be anything.
        let status = Status::from(
            Kind::Stopping.because(reason.replace(|c: char| !c.is_ascii() || c.is_ascii_control(), "?")),
        );
        std::future::ready(if is_grpc(&headers) { status.into_http() } else { unhealthy(&reason) })
    };
    let mut server = Server::builder().accept_http1(true);
    let routes = server.add_routes(Router::new().fallback(refuse).into());
    _ = routes.serve_with_incoming_shutdown(listener.map(std::io::Result::Ok), closing).await;
}
