//! Inflates the messages of a call whose client compresses them with gzip. Responses are never compressed.
//!
//! A few bytes can inflate to gigabytes, so the output counts against the connection's memory as it is made.

use std::io::{self, Write};

use axum::http::HeaderMap;
use bytes::{Buf, Bytes};
use flate2::write::GzDecoder;
use futures_util::{TryStreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use tonic::body::Body;

use super::request_memory::{STALL_TIMEOUT, stalled};
use crate::chunked::put_message_start;
use crate::error::{Error, Kind};
use crate::memory::{Account, Reservation};

const ENCODING: &str = "grpc-encoding";
/// A flag for compression, and a length.
const HEADER_BYTES: usize = 5;
/// So much input inflates to at most 4 MiB, and other tasks get a turn after it.
const STEP_BYTES: usize = 4 << 10;

/// A message that is being put together, after room for its header.
struct Output {
    bytes: Vec<u8>,
    memory: Reservation,
    max_bytes: usize,
}

impl Write for Output {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        let bytes = self.bytes.len() + more.len();
        let too_large = || {
            Kind::RequestTooLarge.because(format!("the request inflates to over {} bytes", self.max_bytes))
        };
        let room: Result<(), Error> =
            if bytes > self.max_bytes { Err(too_large()) } else { self.memory.try_resize(bytes) };
        room.map_err(|refusal| io::Error::other(Status::from(refusal)))?;
        self.bytes.write(more)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Messages {
    body: Body,
    unread: Bytes,
    /// For the rest of a message that has begun.
    deadline: Option<Instant>,
    memory: Account,
    max_bytes: usize,
}

fn failure(error: io::Error) -> Status {
    error.downcast().unwrap_or_else(|error| Status::internal(format!("a message is not valid gzip: {error}")))
}

impl Messages {
    /// Passes the next `bytes` of the body to `output`. Returns false if the body ends before the first.
    async fn copy(&mut self, bytes: usize, output: &mut (impl Write + Send)) -> Result<bool, Status> {
        let mut left_bytes = bytes;
        while left_bytes > 0 {
            if self.unread.is_empty() {
                let frame = match self.deadline {
                    Some(deadline) => timeout_at(deadline, self.body.frame()).await.map_err(|_| stalled())?,
                    None => self.body.frame().await,
                };
                self.unread = match frame {
                    Some(frame) => frame?.into_data().unwrap_or_default(),
                    None if left_bytes == bytes => return Ok(false),
                    None => return Err(Status::internal("the stream has ended within a message")),
                };
            }
            let piece = self.unread.split_to(self.unread.len().min(left_bytes).min(STEP_BYTES));
            output.write_all(&piece).map_err(failure)?;
            left_bytes -= piece.len();
            if !piece.is_empty() {
                self.deadline.get_or_insert_with(|| Instant::now() + STALL_TIMEOUT);
            }
            if piece.len() == STEP_BYTES {
                tokio::task::yield_now().await;
            }
        }
        Ok(true)
    }

    async fn next(mut self) -> Result<Option<(Bytes, Self)>, Status> {
        let mut header = Vec::new();
        self.deadline = None;
        if !self.copy(HEADER_BYTES, &mut header).await? {
            return Ok(None);
        }
        let (is_compressed, bytes) = (header[0] != 0, (&header[1..]).get_u32() as usize);
        let mut output = Output { bytes: header, memory: self.memory.charge(0), max_bytes: self.max_bytes };
        let is_whole = if is_compressed && bytes > 0 {
            let mut decoder = GzDecoder::new(&mut output);
            self.copy(bytes, &mut decoder).await? && decoder.finish().map(|_| true).map_err(failure)?
        } else {
            self.copy(bytes, &mut output).await?
        };
        if !is_whole {
            return Err(Status::internal("the stream has ended within a message"));
        }
        let mut header = Vec::new();
        put_message_start(&mut header, output.bytes.len() - HEADER_BYTES);
        output.bytes[..HEADER_BYTES].copy_from_slice(&header);
        Ok(Some((output.bytes.into(), self)))
    }
}

/// `body` with no compression, if `headers` announce gzip. A message may inflate to `max_bytes`.
pub(super) fn inflate(headers: &mut HeaderMap, body: Body, memory: &Account, max_bytes: usize) -> Body {
    if headers.get(ENCODING).is_none_or(|encoding| encoding != "gzip") {
        return body;
    }
    headers.remove(ENCODING);
    let messages = Messages { body, unread: Bytes::new(), deadline: None, memory: memory.clone(), max_bytes };
    Body::new(StreamBody::new(stream::try_unfold(messages, Messages::next).map_ok(Frame::data)))
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_sender_may_fall_silent_only_between_messages() {
        for (sent, is_refused) in [(&b"\0\0\0\0\x01a"[..], false), (b"\x01\0\0\0\x09\x1f", true)] {
            let frames =
                stream::iter([Ok::<_, Status>(Frame::data(Bytes::from(sent)))]).chain(stream::pending());
            let mut headers = HeaderMap::from_iter([(ENCODING.parse().unwrap(), "gzip".parse().unwrap())]);
            let body = inflate(&mut headers, Body::new(StreamBody::new(frames)), &Account::default(), 100);
            assert_eq!(
                timeout(2 * STALL_TIMEOUT, body.collect()).await.is_ok_and(|ended| ended.is_err()),
                is_refused
            );
        }
    }
}
