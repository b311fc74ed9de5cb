//! One HTTP/2 connection: its settings, its pings and its shutdown.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{FusedFuture, FutureExt};
use h2::{Ping, PingPong, Reason};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::call;
use super::socket::Socket;
use crate::server::ports::ClientInfo;
use crate::server::router::Router;

const MAX_STREAMS: u32 = 4096;
/// What a connection may send that no handler has read yet.
const WINDOW_BYTES: u32 = 1 << 20;
/// `h2` counts up to 256 bytes for each frame that it holds. This is enough for a window of the smallest gRPC
/// messages, which have 5 bytes, in case the streams' tasks are slow to take them.
const FRAME_BUDGET_BYTES: usize = WINDOW_BYTES as usize / 5 * 256;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// A stream is asked for no more of its response while this much of it is unsent.
const SEND_BUFFER_BYTES: usize = 400 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(60);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// Fails, with the reason, if it is the node that ends the connection while it is not `closing`.
pub(super) async fn serve(
    socket: Socket,
    client: &ClientInfo,
    router: &Arc<Router>,
    closing: &CancellationToken,
) -> Result<(), String> {
    let heard_at = socket.reader().heard_at.clone();
    let handshake = h2::server::Builder::new()
        .initial_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .data_frame_budget(FRAME_BUDGET_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_send_buffer_size(SEND_BUFFER_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        // A client that cancels many calls makes the node reset as many streams, for frames that were under way.
        .max_local_error_reset_streams(None)
        .handshake(socket);
    let mut connection = match handshake.await {
        Ok(connection) => connection,
        Err(error) => return judge(&error),
    };
    let pings = connection.ping_pong().expect("nobody else has taken them");
    let mut silence = pin!(wait_for_silence(pings, &heard_at));
    let mut shutdown = pin!(closing.cancelled().fuse());
    loop {
        tokio::select! {
            biased;
            () = &mut shutdown, if !shutdown.is_terminated() => connection.graceful_shutdown(),
            accepted = connection.accept() => match accepted {
                Some(Ok((mut request, reply))) => {
                    request.extensions_mut().insert(client.clone());
                    let memory = Router::account_of(request.uri().path(), client).charge(0);
                    tokio::spawn(call::serve(router.clone(), request, reply, memory));
                }
                Some(Err(error)) => return judge(&error),
                None => return Ok(()),
            },
            () = &mut silence => return Err(format!("it has not answered a ping for {PING_TIMEOUT:?}")),
        }
    }
}

fn judge(error: &h2::Error) -> Result<(), String> {
    match error.reason().filter(|_| !error.is_remote()) {
        None => Ok(()),
        Some(Reason::ENHANCE_YOUR_CALM) => {
            Err("it has sent too many empty or tiny frames, or has reset too many new streams".into())
        }
        Some(reason) => Err(format!("it has broken the rules of HTTP/2: {reason}")),
    }
}

/// Pings a client that has sent nothing for a while. Returns if it then still sends nothing.
async fn wait_for_silence(mut pings: PingPong, heard_at: &Mutex<Instant>) {
    let heard_at = || *heard_at.lock();
    loop {
        let last = heard_at();
        sleep_until(last + PING_INTERVAL).await;
        if heard_at() == last {
            // This fails only if the previous ping is still unanswered, or if the connection has ended.
            _ = pings.send_ping(Ping::opaque());
            let pong = std::future::poll_fn(|cx| pings.poll_pong(cx));
            if !matches!(timeout(PING_TIMEOUT, pong).await, Ok(Ok(_))) && heard_at() == last {
                return;
            }
        }
    }
}
