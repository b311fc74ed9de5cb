//! Charges a response's bytes to its connection, from when they are encoded until the socket has taken them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;
use tonic::body::Body;

use super::request_memory::RequestMemory;
use crate::memory::Reservation;

/// What a call takes beside its messages: its task, its stream and its buffers.
pub(super) const CALL_BYTES: usize = 8 << 10;
/// Most responses are one frame of less than this, which is not worth counting.
const UNCOUNTED_BYTES: usize = 512;

/// A response's body, with all that its call holds until it has been sent.
pub(super) struct ChargedBody {
    body: Body,
    sent_bytes: usize,
    call_memory: Reservation,
    /// A cursor or a large read keeps keys of its request, and with them all of that buffer.
    _request: Arc<RequestMemory>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl ChargedBody {
    pub fn new(
        body: Body,
        call_memory: Reservation,
        request: Arc<RequestMemory>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        Self { body, sent_bytes: 0, call_memory, _request: request, _permit: permit }
    }
}

impl http_body::Body for ChargedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let charge = |bytes: Bytes| {
            self.sent_bytes = self.sent_bytes.saturating_add(bytes.len());
            if self.sent_bytes <= UNCOUNTED_BYTES { bytes } else { self.call_memory.account().hold(bytes) }
        };
        Poll::Ready(frame.map(|frame| frame.map(|frame| frame.map_data(charge))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
