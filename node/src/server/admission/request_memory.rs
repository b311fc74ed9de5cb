//! Limits the memory that requests take between the socket and a queue.
//!
//! Each call reserves memory from its connection's account, as the bytes of its body arrive. If there is no room, the
//! call is refused and does not wait: calls that each held a part could otherwise wait for each other for ever.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;
use matchpoint_client::limits::MAX_INTAKE_BYTES;
use matchpoint_client::trailer;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::{Sleep, sleep};
use tonic::body::Body;
use tonic::{Code, Status};

use super::{Clearance, Route, RouteKind};
use crate::error::{Error, Kind};
use crate::memory::decoded_size::{ITEM_BYTES, SizeEstimator};
use crate::memory::{Account, Reservation};

/// For one request that needs no login.
const MAX_PUBLIC_BYTES: usize = 32 << 10;
/// A byte of JSON is held as text, as a parsed value, and as a message.
const JSON_FACTOR: usize = 3;
/// A sender that is silent for this long in the middle of a message loses its reservation.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The memory that one call has reserved. It is released on drop.
pub(super) struct RequestMemory {
    reserved: Mutex<Reservation>,
    max_bytes: usize,
    /// The sum over all requests that need a login, for the metrics.
    total_bytes: Option<Arc<AtomicUsize>>,
    /// Why its body was cut off.
    pub refusal: OnceLock<Error>,
}

impl RequestMemory {
    fn check_size(&self, bytes: usize) -> Result<(), Error> {
        let max_bytes = self.max_bytes;
        if bytes > max_bytes {
            let is_settable = self.total_bytes.is_some() && max_bytes < MAX_INTAKE_BYTES / 2;
            let why = if is_settable { ", which is a third of --client-memory" } else { "" };
            return Err(Kind::RequestTooLarge
                .because(format!("the request would take over {max_bytes} bytes of memory{why}")));
        }
        Ok(())
    }

    fn resize(&self, new_bytes: impl FnOnce(usize) -> usize) -> Result<(), Error> {
        let reserved = &mut *self.reserved.lock();
        let held = reserved.bytes();
        let bytes = new_bytes(held);
        self.check_size(bytes)?;
        reserved.try_resize(bytes)?;
        if let Some(total) = self.total_bytes.as_ref().filter(|_| bytes != held) {
            total.fetch_add(bytes.wrapping_sub(held), Ordering::Relaxed);
        }
        Ok(())
    }
}

impl Drop for RequestMemory {
    fn drop(&mut self) {
        _ = self.resize(|_| 0);
    }
}

/// A request's body, which is weighed as it is read.
struct MeteredBody {
    body: Body,
    /// Absent for JSON.
    estimator: Option<SizeEstimator>,
    is_stream: bool,
    reservation: Arc<RequestMemory>,
    stall: Option<Pin<Box<Sleep>>>,
    overloads: IntCounter,
}

/// The most memory that one request on `route` may take.
pub(super) fn max_request_bytes(route: &Route, memory: &Account) -> usize {
    if route.clearance == Clearance::Public {
        MAX_PUBLIC_BYTES
    } else {
        memory.max_bytes().min(MAX_INTAKE_BYTES / 2)
    }
}

/// Wraps `body` so that reading it reserves memory. The memory is released once both results are dropped.
pub(super) fn meter(
    body: Body,
    route: &Route,
    memory: &Account,
    total_bytes: &Arc<AtomicUsize>,
    overloads: IntCounter,
) -> (Body, Arc<RequestMemory>) {
    let total_bytes = (route.clearance != Clearance::Public).then(|| total_bytes.clone());
    let max_bytes = max_request_bytes(route, memory);
    let reserved = memory.charge(0).into();
    let reservation = Arc::new(RequestMemory { reserved, max_bytes, total_bytes, refusal: OnceLock::new() });
    let estimator = if let RouteKind::Grpc(message_type) = route.kind {
        Some(SizeEstimator::new(message_type))
    } else {
        None
    };
    let metered = MeteredBody {
        body,
        estimator,
        is_stream: route.is_stream,
        reservation: reservation.clone(),
        stall: None,
        overloads,
    };
    (Body::new(metered), reservation)
}

/// Recovers the node's refusal from the error that reading a request stream gave. `None` if it was the
/// client that broke the stream.
pub(crate) fn stream_refusal(status: &Status) -> Option<Error> {
    let kind = match status.code() {
        Code::ResourceExhausted => Kind::Busy,
        Code::Unavailable => Kind::ReadTimedOut,
        _ => Kind::RequestTooLarge,
    };
    Some(kind.because(status.metadata().get(trailer::DETAIL)?.to_str().ok()?))
}

pub(super) fn stalled() -> Error {
    Kind::ReadTimedOut.because(format!("the rest of the request has not come for {STALL_TIMEOUT:?}"))
}

impl MeteredBody {
    fn reserve_for(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let (weight, due_bytes) = match &mut self.estimator {
            Some(estimator) => (estimator.weigh(bytes), estimator.due_bytes()),
            None => {
                let items = bytes.iter().filter(|byte| b",[{".contains(byte)).count();
                (JSON_FACTOR * bytes.len() + ITEM_BYTES * items, 0)
            }
        };
        // The decoder reserves a message's length as soon as it is announced.
        self.reservation.check_size(due_bytes)?;
        self.reservation.resize(|held| held + weight)
    }

    fn refuse(&self, error: Error) -> Status {
        self.overloads.inc_by((error.kind() == Kind::Busy).into());
        self.reservation.refusal.get_or_init(|| error).clone().into()
    }
}

impl http_body::Body for MeteredBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let partial_bytes = self.estimator.as_ref().map_or(0, |estimator| estimator.partial_bytes);
        // A stream's reader asks for more only when it is done with all the messages that are complete.
        if self.is_stream {
            self.reservation.resize(|_| partial_bytes).map_err(|error| self.refuse(error))?;
        }
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            if self.is_stream && partial_bytes == 0 {
                return Poll::Pending;
            }
            ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(STALL_TIMEOUT))).as_mut().poll(cx));
            return Poll::Ready(Some(Err(self.refuse(stalled()))));
        };
        self.stall = None;
        // The connection cuts a request off if there is no room for its unread bytes.
        if let Some(refusal) = frame.as_ref().and_then(|frame| stream_refusal(frame.as_ref().err()?)) {
            return Poll::Ready(Some(Err(self.refuse(refusal))));
        }
        if let Some(bytes) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.reserve_for(bytes).map_err(|error| self.refuse(error))?;
        }
        Poll::Ready(frame)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};
    use http_body_util::{BodyExt, StreamBody};
    use tokio::time::timeout;

    use super::*;
    use crate::server::routes::ROUTES;

    /// Sends `bytes` and then nothing. Returns the refusal that follows within an hour.
    async fn refusal_after(path: &str, bytes: &'static [u8]) -> Option<Error> {
        let frames =
            stream::iter([Ok::<_, Status>(Frame::data(Bytes::from(bytes)))]).chain(stream::pending());
        let (total_bytes, overloads) = (Arc::default(), IntCounter::new("overloads", "any").unwrap());
        let (body, _) = meter(
            Body::new(StreamBody::new(frames)),
            &ROUTES[path],
            &Account::default(),
            &total_bytes,
            overloads,
        );
        let ended = timeout(Duration::from_secs(3600), body.collect()).await;
        assert_eq!(total_bytes.load(Ordering::Relaxed), 0);
        stream_refusal(&ended.ok()?.unwrap_err())
    }

    #[tokio::test(start_paused = true)]
    async fn a_sender_may_fall_silent_only_between_the_messages_of_a_stream() {
        let (pipeline, whole, half) = ("/matchpoint.v1.Store/Pipeline", b"\0\0\0\0\x02ab", b"\0\0\0\0\x02a");
        assert!(refusal_after(pipeline, whole).await.is_none());
        for (path, bytes) in [(pipeline, &half[..]), ("/etcdserverpb.KV/Put", half), ("/v3/kv/put", b"{")] {
            assert!(refusal_after(path, bytes).await.unwrap().detail.contains("has not come for 30s"));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_stranger_cannot_announce_a_large_message() {
        let refusal = refusal_after("/etcdserverpb.Auth/Authenticate", b"\0\0\x10\0\0").await.unwrap();
        assert_eq!(refusal.kind(), Kind::RequestTooLarge);
    }
}
