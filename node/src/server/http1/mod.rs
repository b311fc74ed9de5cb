//! Serves the client port's HTTP/1 connections, which may become [`websocket`]s.

mod websocket;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use axum::http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use matchpoint_replication::Connection;
use tokio::io::BufWriter;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;

use super::etcd::gateway;
use super::ports::ClientInfo;
use super::router::Router;
use super::shared::http::parse_timeout;

async fn respond(router: Arc<Router>, request: Request<Body>, closing: CancellationToken) -> Response<Body> {
    if websocket::is_asked_for(&request) {
        return websocket::accept(router, request, closing);
    }
    let Some(limit) = request.headers().get("grpc-timeout").and_then(parse_timeout) else {
        return router.respond(request).await;
    };
    let late = |_| gateway::refusal(Status::deadline_exceeded("context deadline exceeded")).map(Body::new);
    timeout(limit, router.respond(request)).await.unwrap_or_else(late)
}

/// Serves until the client leaves, or else until `closing` and the end of the call under way.
pub(super) async fn serve(
    socket: impl Connection,
    client: ClientInfo,
    router: Arc<Router>,
    closing: CancellationToken,
) {
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(client.clone());
        let response = respond(router.clone(), request.map(Body::new), closing.clone());
        Box::pin(async move { Ok::<_, Infallible>(response.await) })
    });
    // Without vectored writes, hyper copies each response into a buffer that no budget counts and that never shrinks.
    // A `BufWriter` has them, even with no buffer.
    let socket = TokioIo::new(BufWriter::with_capacity(0, socket));
    let mut connection = pin!(Builder::new().serve_connection(socket, service).with_upgrades());
    if closing.run_until_cancelled(&mut connection).await.is_none() {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}
