//! Serves the client port's HTTP/2 connections on `h2` itself, and passes the others on to [`http1`](super::http1).
//!
//! A stream that is busy stops reading its requests, and flow control then stops the client. But `h2` keeps each
//! unread frame in about 256 bytes, so it closes a connection that has a few thousand small ones. etcd's Go client
//! sends each renewal of a lease as a frame of 15 bytes. hyper, which tonic serves with, can neither raise that limit
//! nor take a frame without also opening the window. Here the frames are taken at once and packed, and the window
//! opens only as the handler reads them.
//!
//! | File | Job |
//! |---|---|
//! | this one | Tells the two protocols apart, and says why a connection is closed |
//! | `socket` | A connection's first bytes, and how much is read from it at a time |
//! | `connection` | Settings, pings and shutdown |
//! | `call` | One stream: its deadline and its response |
//! | `inbox` | One stream's unread bytes |

mod call;
mod connection;
mod inbox;
mod socket;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use matchpoint_engine::Mark;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::transport::server::Connected;

use super::http1;
use super::ports::{ClientConnection, ClientInfo};
use super::router::Router;

/// A client that keeps breaking the protocol must not flood the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// The port for probes has few places, which idle connections must not keep. One takes new calls for this long, and then
/// has as long again to finish.
const PROBE_LIFE: Duration = Duration::from_secs(10);

struct Port {
    router: Arc<Router>,
    closing: CancellationToken,
    warned_at: Mutex<Option<Instant>>,
}

impl Port {
    async fn serve(self: Arc<Self>, connection: ClientConnection) {
        let client = connection.connect_info();
        if !client.is_for_probes {
            return self.serve_until(&self.closing, connection, client).await;
        }
        let closing = self.closing.child_token();
        tokio::select! {
            biased;
            () = self.serve_until(&closing, connection, client) => {}
            () = async { sleep(PROBE_LIFE).await; closing.cancel(); sleep(PROBE_LIFE).await } => {}
        }
    }

    async fn serve_until(
        &self,
        closing: &CancellationToken,
        connection: ClientConnection,
        client: ClientInfo,
    ) {
        // A connection that ends before it has said anything is a port check.
        let Some(Ok(socket)) = closing.run_until_cancelled(socket::open(connection)).await else {
            return;
        };
        if !socket.reader().is_http2() {
            http1::serve(socket, client, self.router.clone(), closing.clone()).await;
        } else if let Err(reason) = connection::serve(socket, &client, &self.router, closing).await {
            self.warn(&client, &reason);
        }
    }

    fn warn(&self, client: &ClientInfo, reason: &str) {
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            let from = client.address.map_or("this process".into(), |address| address.to_string());
            tracing::warn!(
                mark = Mark::ConnectionClosed.name(),
                "connections: one from {from} is closed: {reason}"
            );
        }
    }
}

/// Serves until `closing`, and then until the open connections have finished their calls.
pub(super) async fn serve(
    mut listener: BoxStream<'static, ClientConnection>,
    router: Arc<Router>,
    closing: CancellationToken,
) {
    let port = Arc::new(Port { router, closing: closing.clone(), warned_at: Mutex::default() });
    let connections = TaskTracker::new();
    while let Some(Some(connection)) = closing.run_until_cancelled(listener.next()).await {
        connections.spawn(port.clone().serve(connection));
    }
    drop((listener, port));
    connections.close();
    connections.wait().await;
}
