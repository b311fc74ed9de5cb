//! Reads and writes the messages of a gRPC stream, with no buffer that outlasts a message.
//!
//! tonic's buffers never shrink, so a stream that once carried a large value would keep that much memory while it
//! is idle. So [`divert_body`] takes a stream's request body out of tonic's sight, and its handler gets the messages
//! from [`receive`]. Its responses go out through [`send`].

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::http;
use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream, Empty};
use futures_util::{Stream, StreamExt, TryStreamExt};
use http_body::{Body as _, Frame};
use prost::Message;
use tonic::body::Body;
use tonic::{Code, Status, Streaming};

use super::chunked_body::{Carried, last_frame, with_body};
use crate::chunked::put_message_start;

/// A flag for compression, and a length.
const HEADER_BYTES: usize = 5;
/// Messages that are ready are sent together, up to about this much.
const GATHERED_BYTES: usize = 32 << 10;
/// What a decoded message may keep of the bytes that it was not decoded from.
const PADDING_BYTES: usize = 256;
/// The limit on a message of etcd's streams, which is tonic's default.
pub(crate) const MAX_SMALL_MESSAGE_BYTES: usize = 4 << 20;

pub(crate) type Messages<T> = BoxStream<'static, Result<T, Status>>;
/// What tonic is given in place of a stream's responses.
pub(crate) type Sent<T> = Empty<Result<T, Status>>;

/// Leaves `request` with an empty body, and keeps the real one for [`receive`].
pub(crate) fn divert_body(mut request: http::Request<Body>) -> http::Request<Body> {
    let body = std::mem::take(request.body_mut());
    request.extensions_mut().insert(Carried::new(body));
    request
}

/// The messages of a request that has been through [`divert_body`]. They end without an error if the client cancels.
pub(crate) fn receive<T: Message + Default + 'static>(
    request: tonic::Request<Streaming<T>>,
    max_bytes: usize,
) -> Messages<T> {
    let body = request.extensions().get::<Carried>().expect("a stream's body is diverted").take();
    Received::new(body, max_bytes).boxed()
}

struct Received<T> {
    /// Absent once the stream has ended.
    body: Option<Body>,
    /// What is left of the body's last frame.
    unread: Bytes,
    /// What has come of the next message, with its header.
    message: Vec<u8>,
    max_bytes: usize,
    item: PhantomData<fn() -> T>,
}

impl<T: Message + Default> Received<T> {
    fn new(body: Body, max_bytes: usize) -> Self {
        Self { body: Some(body), unread: Bytes::new(), message: Vec::new(), max_bytes, item: PhantomData }
    }

    /// Moves unread bytes to the message until it has `bytes`. Returns whether it has.
    fn fill(&mut self, bytes: usize) -> bool {
        let missing = bytes.saturating_sub(self.message.len());
        let taken = missing.min(self.unread.len());
        if taken > 0 {
            self.message.reserve_exact(missing);
            self.message.extend_from_slice(&self.unread.copy_to_bytes(taken));
        }
        taken == missing
    }

    /// `None` if more has to be read first.
    fn next_message(&mut self) -> Result<Option<T>, Status> {
        if !self.fill(HEADER_BYTES) {
            return Ok(None);
        }
        let mut header = &self.message[..];
        if header.get_u8() != 0 {
            return Err(Status::internal("a message is compressed, which Matchpoint does not support"));
        }
        let bytes = header.get_u32() as usize;
        if bytes > self.max_bytes {
            let text = format!("a message has {bytes} bytes, over the limit of {}", self.max_bytes);
            return Err(Status::out_of_range(text));
        } else if !self.fill(HEADER_BYTES + bytes) {
            return Ok(None);
        }
        let message = Bytes::from(std::mem::take(&mut self.message)).split_off(HEADER_BYTES);
        let malformed = |error: prost::DecodeError| Status::internal(error.to_string());
        let decoded = T::decode(message).map_err(malformed)?;
        // Its keys and values keep all of the buffer, though that may be mostly fields which this release ignores.
        if bytes > PADDING_BYTES && bytes > decoded.encoded_len() + PADDING_BYTES {
            return T::decode(Bytes::from(decoded.encode_to_vec())).map(Some).map_err(malformed);
        }
        Ok(Some(decoded))
    }

    fn poll_message(&mut self, cx: &mut Context) -> Poll<Result<Option<T>, Status>> {
        while self.body.is_some() {
            if let Some(message) = self.next_message()? {
                return Poll::Ready(Ok(Some(message)));
            }
            // Even when it is empty, it keeps the frame's memory.
            self.unread = Bytes::new();
            let body = self.body.as_mut().expect("it has not ended");
            match ready!(Pin::new(body).poll_frame(cx)) {
                Some(Ok(frame)) => self.unread = frame.into_data().unwrap_or_default(),
                Some(Err(status)) if status.code() == Code::Cancelled => break,
                Some(Err(status)) => return Poll::Ready(Err(status)),
                None if self.message.is_empty() => break,
                None => return Poll::Ready(Err(Status::internal("the stream has ended within a message"))),
            }
        }
        Poll::Ready(Ok(None))
    }
}

impl<T: Message + Default> Stream for Received<T> {
    type Item = Result<T, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.poll_message(cx));
        if !matches!(next, Ok(Some(_))) {
            self.body = None;
            self.message = Vec::new();
        }
        Poll::Ready(next.transpose())
    }
}

/// A response that consists of `messages`, up to their first error.
pub(crate) fn send<T: Message + 'static>(messages: Messages<T>) -> tonic::Response<Sent<T>> {
    send_parts(messages.map_ok(Part::Message).boxed(), stream::empty())
}

/// A response of one message, which has the fields of both `message` and `more`.
pub(crate) fn send_joined<T: Message + Default + 'static>(
    message: T,
    more: &impl Message,
) -> tonic::Response<T> {
    let mut bytes = Vec::new();
    put_message_start(&mut bytes, message.encoded_len() + more.encoded_len());
    message.encode(&mut bytes).and_then(|()| more.encode(&mut bytes)).expect("a vector grows");
    send_parts::<T, T>(stream::once(async { Ok(Part::Encoded(bytes.into())) }).boxed(), T::default())
}

/// A message, or some bytes of one.
pub(crate) enum Part<T> {
    Message(T),
    Encoded(Bytes),
}

/// A response that consists of `parts`, up to their first error. tonic sees only `placeholder`.
pub(crate) fn send_parts<T: Message + 'static, P>(
    parts: Messages<Part<T>>,
    placeholder: P,
) -> tonic::Response<P> {
    with_body(Body::new(Encoded { messages: Some(parts), end: None }), placeholder)
}

struct Encoded<T> {
    /// Absent once they have ended.
    messages: Option<Messages<Part<T>>>,
    /// The final status, until it is sent.
    end: Option<Status>,
}

impl<T: Message> http_body::Body for Encoded<T> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let mut out = Vec::new();
        while out.len() < GATHERED_BYTES
            && let Some(messages) = &mut self.messages
        {
            match messages.poll_next_unpin(cx) {
                Poll::Pending if out.is_empty() => return Poll::Pending,
                Poll::Pending => break,
                Poll::Ready(Some(Ok(Part::Encoded(bytes)))) => out.extend_from_slice(&bytes),
                Poll::Ready(Some(Ok(Part::Message(message)))) => {
                    let bytes = message.encoded_len();
                    out.reserve(HEADER_BYTES + bytes);
                    put_message_start(&mut out, bytes);
                    message.encode(&mut out).expect("a vector grows");
                }
                Poll::Ready(end) => {
                    self.end = Some(end.and_then(Result::err).unwrap_or_else(|| Status::ok("")));
                    self.messages = None;
                }
            }
        }
        Poll::Ready(if out.is_empty() {
            self.end.take().map(last_frame)
        } else {
            Some(Ok(Frame::data(out.into())))
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    fn body_of(frames: Vec<Result<Bytes, Status>>) -> Body {
        Body::new(StreamBody::new(stream::iter(frames).map(|frame| frame.map(Frame::data))))
    }

    fn encode(messages: Vec<Result<Bytes, Status>>) -> (Bytes, Code) {
        let body =
            Encoded { messages: Some(stream::iter(messages).map_ok(Part::Message).boxed()), end: None };
        let all = body.collect().now_or_never().unwrap().unwrap();
        let status = Status::from_header_map(all.trailers().unwrap()).unwrap();
        (all.to_bytes(), status.code())
    }

    fn decode(frames: Vec<Result<Bytes, Status>>) -> Vec<Result<Bytes, Code>> {
        let messages =
            Received::new(body_of(frames), 1000).map(|message| message.map_err(|status| status.code()));
        messages.collect().now_or_never().unwrap()
    }

    #[test]
    fn messages_come_back_whole_however_their_bytes_are_cut_into_frames() {
        let messages = [0, 1, 300, 0, 7].map(|bytes| Bytes::from(vec![7; bytes]));
        let (bytes, code) = encode(messages.iter().cloned().map(Ok).collect());
        assert_eq!(code, Code::Ok);
        for frame_bytes in 1..=bytes.len() {
            let frames = bytes.chunks(frame_bytes).map(|frame| Ok(Bytes::copy_from_slice(frame)));
            assert_eq!(decode(frames.collect()), messages.clone().map(Ok));
        }
    }

    #[test]
    fn the_messages_before_an_error_are_sent_and_none_after_it() {
        let (bytes, code) = encode(vec![Ok("a".into()), Err(Status::aborted("")), Ok("b".into())]);
        assert_eq!((decode(vec![Ok(bytes)]), code), (vec![Ok("a".into())], Code::Aborted));
    }

    #[test]
    fn a_malformed_stream_ends_with_one_error_and_a_cancelled_one_with_none() {
        let cases: [(&[u8], _); 4] = [
            (b"\0\0\0\0\x03\x0a", Code::Internal),
            (b"\x01\0\0\0\0", Code::Internal),
            (b"\0\0\0\0\x01\xff\0\0\0\0\0", Code::Internal),
            (b"\0\0\0\x04\0", Code::OutOfRange),
        ];
        for (bytes, code) in cases {
            assert_eq!(decode(vec![Ok(bytes.into())]), [Err(code)], "{bytes:?}");
        }
        assert_eq!(decode(vec![Ok(b"\0\0"[..].into()), Err(Status::cancelled(""))]), []);
    }

    #[test]
    fn a_message_does_not_keep_the_fields_that_it_ignores() {
        let mut kept = Vec::with_capacity(1);
        let used = allocation_counter::measure(|| {
            let mut padded = Bytes::from("key").encode_to_vec();
            prost::encoding::bytes::encode(99, &vec![0; 1 << 20], &mut padded);
            let mut frame = Vec::new();
            put_message_start(&mut frame, padded.len());
            let mut received =
                Received::<Bytes>::new(body_of(vec![Ok([frame, padded].concat().into())]), usize::MAX);
            kept.push(received.next().now_or_never().unwrap().unwrap().unwrap());
        });
        assert!(kept == ["key"] && used.bytes_current < 1 << 10, "{used:?}");
    }

    #[test]
    fn an_idle_stream_keeps_nothing_of_a_large_message() {
        let large = Bytes::from(vec![7; 1 << 20]);
        let mut kept = None;
        let used = allocation_counter::measure(|| {
            let messages = stream::iter([Ok(Part::Message(large.clone()))]).chain(stream::pending()).boxed();
            let body = Body::new(Encoded { messages: Some(messages), end: None });
            let mut received = Received::<Bytes>::new(body, usize::MAX);
            assert_eq!(received.next().now_or_never().unwrap().unwrap().unwrap(), large);
            assert!(received.next().now_or_never().is_none());
            kept = Some(received);
        });
        assert!(used.bytes_current < 4 << 10, "{used:?}");
    }
}
