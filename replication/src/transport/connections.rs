//! The gRPC connections to the other members, and the time limits and errors of calls on them.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tonic::Status;
use tonic::transport::{Channel, Endpoint, Server};

use crate::config::peer::Peer;
use crate::proto::peer_client::PeerClient;
use crate::runtime::host::Host;
use crate::transport::repeat::repeat_until_answered;

/// Enough for the largest entry, and for the largest reply to a forwarded request.
pub(crate) const MAX_MESSAGE_BYTES: usize = 80 << 20;

/// A connection that takes longer gets another attempt beside it, up to so many in all.
const CONNECT_INTERVAL: Duration = Duration::from_secs(1);
const CONNECT_ATTEMPTS: u32 = 4;
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A ping queues behind whatever the socket holds, so this must allow for a window on a slow link.
const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// Shorter, because elections wait while the control connection is dead unnoticed, and it carries little.
const CONTROL_PING_TIMEOUT: Duration = Duration::from_secs(3);
const WINDOW_BYTES: u32 = 4 << 20;
/// `h2` closes a connection whose unread frames, at up to 256 bytes each, take half of this. A stream's window of the
/// smallest messages takes 210 MB of that. A peer has few streams with much to send, and each has its own window.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;
const FRAME_BYTES: u32 = 256 << 10;

pub(crate) type Client = PeerClient<Channel>;

/// The connections to one peer. Each feeder has a third, so that votes and heartbeats never queue
/// behind bulk data.
#[derive(Clone)]
pub(crate) struct PeerConnections {
    pub peer: Peer,
    /// For votes, heartbeats and other small calls.
    pub control: Client,
    /// For forwarded writes and side channels.
    pub forward: Client,
}

impl PeerConnections {
    pub fn new(host: &Arc<dyn Host>, peer: Peer) -> Self {
        let control = client(host.clone(), peer.address.clone(), CONTROL_PING_TIMEOUT);
        Self { control, forward: bulk_client(host, &peer), peer }
    }
}

pub(crate) fn bulk_client(host: &Arc<dyn Host>, peer: &Peer) -> Client {
    client(host.clone(), peer.address.clone(), PING_TIMEOUT)
}

/// Connects on first use, and again after each failure.
fn client(host: Arc<dyn Host>, address: String, ping_timeout: Duration) -> Client {
    let connector = tower::service_fn(move |_| {
        let (host, address) = (host.clone(), address.clone());
        async move {
            let attempt = || Some(host.connect(&address));
            let connected = repeat_until_answered(CONNECT_INTERVAL, CONNECT_ATTEMPTS, attempt).await;
            connected.ok_or(std::io::ErrorKind::TimedOut)?.map(TokioIo::new)
        }
    });
    let channel = Endpoint::from_static("http://peer")
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(ping_timeout)
        .keep_alive_while_idle(true)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .connect_with_connector_lazy(connector);
    PeerClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

pub(crate) fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(PING_TIMEOUT))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
}

/// Gives a call a deadline. Every call needs one: a paused peer's socket accepts and never answers.
pub(crate) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<tonic::Response<T>, Status>>,
) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {limit:?}"));
    Ok(tokio::time::timeout(limit, call).await.map_err(late)??.into_inner())
}

/// The answer of a node that is starting or stopping. The caller may try again.
pub(crate) fn unavailable(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

pub(crate) fn causes(status: &Status) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(status.source(), |&error| error.source())
}

/// Whether the call failed for want of a connection, so that the peer cannot have seen it.
pub(crate) fn never_sent(status: &Status) -> bool {
    causes(status).any(|error| error.is::<tonic::ConnectError>())
}

/// Whether the peer itself has refused the call, and not the connection failed.
pub(crate) fn is_answer(status: &Status) -> bool {
    status.source().is_none()
}

/// The most specific description of a failed call.
pub(crate) fn cause(status: &Status) -> String {
    causes(status).last().map_or_else(|| status.message().into(), ToString::to_string)
}
