//! Bounds the memory that requests take between the socket and a queue.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use matchpoint_client::limits::MAX_INTAKE_BYTES;
use tonic::Status;
use tonic::body::Body;

use super::routes::{Clearance, Kind, Route};
use super::shape::{ITEM_BYTES, Scale};
use crate::error::{self, Error};

/// For one request that needs no log-in. Those have a limit on their number, and take nothing from the others.
const MAX_PUBLIC_BYTES: usize = 32 << 10;
/// A byte of JSON is held as text, as a parsed value, and as a message.
const JSON_FACTOR: usize = 3;

/// What one call holds of the node's total.
pub(super) struct Share {
    /// Absent for a public call.
    total_bytes: Option<Arc<AtomicUsize>>,
    bytes: AtomicUsize,
    /// Why its body was cut off.
    pub refusal: OnceLock<Error>,
}

impl Share {
    fn resize(&self, bytes: usize) -> Result<(), Error> {
        let most_bytes = if self.total_bytes.is_some() { MAX_INTAKE_BYTES / 2 } else { MAX_PUBLIC_BYTES };
        if bytes > most_bytes {
            return Err(error::Kind::RequestTooLarge
                .because(format!("the request would take over {most_bytes} bytes of memory")));
        }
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
}

/// The share lasts for as long as either result.
pub(super) fn weigh(body: Body, route: &Route, total_bytes: &Arc<AtomicUsize>) -> (Body, Arc<Share>) {
    let total_bytes = (route.clearance != Clearance::Public).then(|| total_bytes.clone());
    let share = Arc::new(Share { total_bytes, bytes: 0.into(), refusal: OnceLock::new() });
    let scale = if let Kind::Grpc(shape) = route.kind { Some(Scale::new(shape)) } else { None };
    (Body::new(Intake { body, scale, is_stream: route.is_stream, share: share.clone() }), share)
}

impl http_body::Body for Intake {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, scale, is_stream, share } = &mut *self;
        // A stream's reader asks for more only when it is done with all the messages that are complete.
        if *is_stream {
            share.resize(scale.as_ref().map_or(0, |scale| scale.partial_bytes))?;
        }
        let frame = ready!(Pin::new(body).poll_frame(cx));
        if let Some(bytes) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            let weight = match scale {
                Some(scale) => scale.weigh(bytes),
                None => {
                    JSON_FACTOR * bytes.len()
                        + ITEM_BYTES * bytes.iter().filter(|byte| b",[{".contains(byte)).count()
                }
            };
            let resized = share.resize(share.bytes.load(Ordering::Relaxed) + weight);
            resized.map_err(|error| share.refusal.get_or_init(|| error).clone())?;
        }
        Poll::Ready(frame)
    }
}
