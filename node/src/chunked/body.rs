//! Puts a stream's bytes on the wire.
//!
//! tonic encodes only whole messages. So a handler returns a placeholder that carries the stream, and
//! a layer of the server swaps the bodies. Requests, headers and errors stay tonic's work.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use axum::http::{self, HeaderMap};
use bytes::Bytes;
use http_body::Frame;
use tokio::sync::mpsc;
use tonic::Status;
use tonic::body::Body;

pub(crate) enum Piece {
    Data(Bytes),
    /// A body whose sender goes without this is incomplete, and its HTTP/2 stream is reset.
    End(Status),
}

/// The body of a response, from its first message's length to its trailers.
pub(crate) struct Streamed {
    /// Absent once the body has ended.
    pieces: Option<mpsc::Receiver<Piece>>,
}

/// One piece waits in the channel, so that the disk and the network work at once.
pub(crate) fn channel() -> (mpsc::Sender<Piece>, Streamed) {
    let (sender, receiver) = mpsc::channel(1);
    (sender, Streamed { pieces: Some(receiver) })
}

/// An extension of a response must be `Clone`.
#[derive(Clone)]
struct Carried(Arc<Mutex<Option<Streamed>>>);

impl Streamed {
    pub fn in_place_of<T>(self, placeholder: T) -> tonic::Response<T> {
        let mut response = tonic::Response::new(placeholder);
        response.extensions_mut().insert(Carried(Arc::new(Mutex::new(Some(self)))));
        response
    }
}

pub(crate) fn substitute_body(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(Carried(carried)) = response.extensions_mut().remove() {
        let streamed = carried.lock().expect("nothing panics under this lock").take();
        *response.body_mut() = Body::new(streamed.expect("a response is sent once"));
    }
    response
}

impl http_body::Body for Streamed {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(pieces) = &mut self.pieces else { return Poll::Ready(None) };
        let last = match ready!(pieces.poll_recv(cx)) {
            Some(Piece::Data(bytes)) => return Poll::Ready(Some(Ok(Frame::data(bytes)))),
            Some(Piece::End(status)) => {
                let mut trailers = HeaderMap::new();
                status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))
            }
            None => Err(Status::unavailable("the response was cut short")),
        };
        self.pieces = None;
        Poll::Ready(Some(last))
    }
}
