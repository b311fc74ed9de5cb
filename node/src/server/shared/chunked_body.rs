//! Puts a [chunked response](crate::chunked) on the wire.
//!
//! tonic encodes only whole messages, and a large range would not fit in memory as one. So a handler returns
//! a placeholder that carries the chunks, and [`substitute_body`] swaps the bodies on the way out. Requests,
//! headers and errors stay tonic's work.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::http::{self, HeaderMap};
use bytes::Bytes;
use http_body::Frame;
use parking_lot::Mutex;
use tonic::Status;
use tonic::body::Body;

use crate::chunked::{BodyPart, Streamed};

/// A body that goes past tonic as an extension, which must be `Clone`.
#[derive(Clone)]
pub(super) struct Carried(Arc<Mutex<Body>>);

impl Carried {
    pub fn new(body: Body) -> Self {
        Self(Arc::new(Mutex::new(body)))
    }

    pub fn take(&self) -> Body {
        std::mem::take(&mut self.0.lock())
    }
}

/// A response that will have `body`. tonic sees `placeholder`, which is never sent.
pub(super) fn with_body<T>(body: Body, placeholder: T) -> tonic::Response<T> {
    let mut response = tonic::Response::new(placeholder);
    response.extensions_mut().insert(Carried::new(body));
    response
}

pub(crate) fn chunked_response<T>(chunks: Streamed, placeholder: T) -> tonic::Response<T> {
    with_body(Body::new(ChunkedBody(Some(chunks))), placeholder)
}

/// Replaces the body of a response that carries another, and leaves any other response as it is.
pub(crate) fn substitute_body(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(carried) = response.extensions_mut().remove::<Carried>() {
        *response.body_mut() = carried.take();
    }
    response
}

/// The trailers that end a response with `status`.
pub(super) fn last_frame(status: Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))
}

/// The chunks are absent once the body has ended.
struct ChunkedBody(Option<Streamed>);

impl http_body::Body for ChunkedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(pieces) = &mut self.0 else { return Poll::Ready(None) };
        let last = match ready!(pieces.poll_recv(cx)) {
            Some(BodyPart::Data(bytes)) => return Poll::Ready(Some(Ok(Frame::data(bytes)))),
            Some(BodyPart::End(status)) => last_frame(status),
            None => Err(Status::unavailable("the response was cut short")),
        };
        self.0 = None;
        Poll::Ready(Some(last))
    }
}
