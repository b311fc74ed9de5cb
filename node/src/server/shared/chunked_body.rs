//! Puts a [chunked response](crate::chunked) on the wire.
//!
//! tonic encodes only whole messages, and a large range would not fit in memory as one. So a handler returns
//! a placeholder that carries the chunks, and [`substitute_body`] swaps the bodies on the way out. Requests,
//! headers and errors stay tonic's work.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use axum::http::{self, HeaderMap};
use bytes::Bytes;
use http_body::Frame;

use tonic::Status;
use tonic::body::Body;

use crate::chunked::{Piece, Streamed};

/// An extension of a response must be `Clone`.
#[derive(Clone)]
struct Carried(Arc<Mutex<Option<Streamed>>>);

/// A response whose body will be `chunks`. tonic sees `placeholder`, which is never sent.
pub(crate) fn chunked_response<T>(chunks: Streamed, placeholder: T) -> tonic::Response<T> {
    let mut response = tonic::Response::new(placeholder);
    response.extensions_mut().insert(Carried(Arc::new(Mutex::new(Some(chunks)))));
    response
}

/// Replaces the body of a [`chunked_response`], and leaves any other response as it is.
pub(crate) fn substitute_body(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(Carried(carried)) = response.extensions_mut().remove() {
        let streamed = carried.lock().expect("nothing panics under this lock").take();
        *response.body_mut() = Body::new(ChunkedBody(Some(streamed.expect("a response is sent once"))));
    }
    response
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
            Some(Piece::Data(bytes)) => return Poll::Ready(Some(Ok(Frame::data(bytes)))),
            Some(Piece::End(status)) => {
                let mut trailers = HeaderMap::new();
                status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))
            }
            None => Err(Status::unavailable("the response was cut short")),
        };
        self.0 = None;
        Poll::Ready(Some(last))
    }
}
