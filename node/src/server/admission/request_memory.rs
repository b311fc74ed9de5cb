//! Bounds the memory that requests take between the socket and a queue.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;
use matchpoint_client::limits::MAX_INTAKE_BYTES;
use matchpoint_client::trailer;
use prometheus::IntCounter;
use tokio::time::{Sleep, sleep};
use tonic::body::Body;
use tonic::{Code, Status};

use super::decoded_size::{ITEM_BYTES, Scale};
use super::routes::{Clearance, Kind, Route};
use crate::error::{self, Error};

/// For one request that needs no log-in. Those have a limit on their number, and take nothing from the others.
const MAX_PUBLIC_BYTES: usize = 32 << 10;
/// A byte of JSON is held as text, as a parsed value, and as a message.
const JSON_FACTOR: usize = 3;
/// A sender that is silent for this long in the middle of a message loses its share.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// What one call holds of the node's total.
pub(super) struct Share {
    /// Absent for a public call.
    total_bytes: Option<Arc<AtomicUsize>>,
    bytes: AtomicUsize,
    /// Why its body was cut off.
    pub refusal: OnceLock<Error>,
}

impl Share {
    fn check_size(&self, bytes: usize) -> Result<(), Error> {
        let most_bytes = if self.total_bytes.is_some() { MAX_INTAKE_BYTES / 2 } else { MAX_PUBLIC_BYTES };
        if bytes > most_bytes {
            return Err(error::Kind::RequestTooLarge
                .because(format!("the request would take over {most_bytes} bytes of memory")));
        }
        Ok(())
    }

    fn resize(&self, bytes: usize) -> Result<(), Error> {
        self.check_size(bytes)?;
        let held = self.bytes.load(Ordering::Relaxed);
        if let Some(total) = self.total_bytes.as_ref().filter(|_| bytes != held) {
            let resized =
                |total: usize| Some(total - held + bytes).filter(|&total| total <= MAX_INTAKE_BYTES);
            let crowded =
                |_| error::Kind::Busy.because("the node has reached its limit of memory for requests");
            total.try_update(Ordering::Relaxed, Ordering::Relaxed, resized).map_err(crowded)?;
        }
        self.bytes.store(bytes, Ordering::Relaxed);
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        _ = self.resize(0);
    }
}

/// A request's body, which is weighed as it is read.
struct Intake {
    body: Body,
    /// Absent for JSON.
    scale: Option<Scale>,
    is_stream: bool,
    share: Arc<Share>,
    stall: Option<Pin<Box<Sleep>>>,
    overloads: IntCounter,
}

/// The share lasts for as long as either result.
pub(super) fn weigh(
    body: Body,
    route: &Route,
    total_bytes: &Arc<AtomicUsize>,
    overloads: IntCounter,
) -> (Body, Arc<Share>) {
    let total_bytes = (route.clearance != Clearance::Public).then(|| total_bytes.clone());
    let share = Arc::new(Share { total_bytes, bytes: 0.into(), refusal: OnceLock::new() });
    let scale = if let Kind::Grpc(shape) = route.kind { Some(Scale::new(shape)) } else { None };
    let intake =
        Intake { body, scale, is_stream: route.is_stream, share: share.clone(), stall: None, overloads };
    (Body::new(intake), share)
}

/// The refusal behind the error of a stream's reader, or `None` if the client broke the stream.
pub(crate) fn cut_off(status: &Status) -> Option<Error> {
    let kind = match status.code() {
        Code::ResourceExhausted => error::Kind::Busy,
        Code::Unavailable => error::Kind::ReadTimedOut,
        _ => error::Kind::RequestTooLarge,
    };
    Some(kind.because(status.metadata().get(trailer::DETAIL)?.to_str().ok()?))
}

impl Intake {
    fn admit(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let (weight, due_bytes) = match &mut self.scale {
            Some(scale) => (scale.weigh(bytes), scale.due_bytes()),
            None => {
                let items = bytes.iter().filter(|byte| b",[{".contains(byte)).count();
                (JSON_FACTOR * bytes.len() + ITEM_BYTES * items, 0)
            }
        };
        // The decoder reserves a message's length as soon as it is announced.
        self.share.check_size(due_bytes)?;
        self.share.resize(self.share.bytes.load(Ordering::Relaxed) + weight)
    }

    fn refuse(&self, error: Error) -> Status {
        self.overloads.inc_by((error.kind() == error::Kind::Busy).into());
        self.share.refusal.get_or_init(|| error).clone().into()
    }
}

impl http_body::Body for Intake {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let partial_bytes = self.scale.as_ref().map_or(0, |scale| scale.partial_bytes);
        // A stream's reader asks for more only when it is done with all the messages that are complete.
        if self.is_stream {
            self.share.resize(partial_bytes)?;
        }
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            if self.is_stream && partial_bytes == 0 {
                return Poll::Pending;
            }
            ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(STALL_TIMEOUT))).as_mut().poll(cx));
            let detail = format!("the rest of the request has not come for {STALL_TIMEOUT:?}");
            return Poll::Ready(Some(Err(self.refuse(error::Kind::ReadTimedOut.because(detail)))));
        };
        self.stall = None;
        if let Some(bytes) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.admit(bytes).map_err(|error| self.refuse(error))?;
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
    use crate::server::admission::routes::ROUTES;

    /// Sends `bytes` and then nothing. Returns the refusal that follows within an hour.
    async fn refusal_after(path: &str, bytes: &'static [u8]) -> Option<Error> {
        let frames =
            stream::iter([Ok::<_, Status>(Frame::data(Bytes::from(bytes)))]).chain(stream::pending());
        let (total_bytes, overloads) = (Arc::default(), IntCounter::new("overloads", "any").unwrap());
        let (body, _) = weigh(Body::new(StreamBody::new(frames)), &ROUTES[path], &total_bytes, overloads);
        let ended = timeout(Duration::from_secs(3600), body.collect()).await;
        assert_eq!(total_bytes.load(Ordering::Relaxed), 0);
        cut_off(&ended.ok()?.unwrap_err())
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
        assert_eq!(refusal.kind(), error::Kind::RequestTooLarge);
    }
}
