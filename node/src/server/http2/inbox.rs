//! The bytes that one stream has received, and that its handler has not read.
//!
//! The stream's task takes each frame from `h2` as it arrives, and copies small ones together. So the unread bytes
//! take about their own size in memory, which the connection's window limits. They also count against its
//! [account](crate::memory), and the request is cut off if that has no room for them.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use h2::RecvStream;
use http_body::Frame;
use parking_lot::Mutex;
use tonic::Status;
use tonic::body::Body;

use crate::memory::Reservation;

/// Smaller frames are copied together until they are this large. A frame that is kept as it is also keeps the buffer
/// that it was read into.
const CHUNK_BYTES: usize = 8 << 10;
/// Most requests are smaller than this, and their handlers take them at once.
const UNCOUNTED_BYTES: usize = 1 << 10;

#[derive(Default)]
struct Unread {
    /// Absent once the handler or the stream's task has gone.
    stream: Option<RecvStream>,
    chunks: VecDeque<Bytes>,
    /// Follows the chunks.
    packed: Vec<u8>,
    /// The size of both.
    bytes: usize,
    /// Absent once the handler has gone.
    memory: Option<Reservation>,
    /// How the request has ended, once it has.
    end: Option<Result<(), Status>>,
    reader: Option<Waker>,
}

impl Unread {
    fn push(&mut self, frame: Bytes) {
        self.bytes += frame.len();
        let is_first = self.chunks.is_empty() && self.packed.is_empty();
        let is_kept = is_first || frame.len() >= CHUNK_BYTES;
        if !is_kept {
            self.packed.extend_from_slice(&frame);
        }
        if !self.packed.is_empty() && (is_kept || self.packed.len() >= CHUNK_BYTES) {
            self.chunks.push_back(std::mem::take(&mut self.packed).into());
        }
        if is_kept && !frame.is_empty() {
            self.chunks.push_back(frame);
        }
    }

    fn pop(&mut self) -> Option<Bytes> {
        let packed = || (!self.packed.is_empty()).then(|| std::mem::take(&mut self.packed).into());
        let chunk = self.chunks.pop_front().or_else(packed)?;
        self.bytes -= chunk.len();
        self.count_memory();
        if let Some(stream) = &mut self.stream {
            // This fails only for a stream that has been reset.
            _ = stream.flow_control().release_capacity(chunk.len());
        }
        Some(chunk)
    }

    fn count_memory(&mut self) {
        let bytes = self.bytes.saturating_sub(UNCOUNTED_BYTES);
        if let Some(Err(refusal)) = self.memory.as_mut().map(|memory| memory.try_resize(bytes)) {
            self.close();
            *self = Self { end: Some(Err(refusal.into())), reader: self.reader.take(), ..Self::default() };
        }
    }

    /// Gives the unread bytes' part of the window back to the connection's other streams.
    fn close(&mut self) {
        if let Some(mut stream) = self.stream.take() {
            let window = stream.flow_control();
            _ = window.release_capacity(window.used_capacity());
        }
    }
}

/// The end that the stream's task holds.
pub(super) struct Inbox(Arc<Mutex<Unread>>);

/// The handler's end.
struct Reader(Arc<Mutex<Unread>>);

impl Inbox {
    pub fn new(stream: RecvStream, memory: Reservation) -> (Self, Body) {
        let unread =
            Arc::new(Mutex::new(Unread { stream: Some(stream), memory: Some(memory), ..Unread::default() }));
        (Self(unread.clone()), Body::new(Reader(unread)))
    }

    /// Takes the frames that have arrived, and has this task woken for more. The caller polls the handler next.
    pub fn fill(&self, cx: &mut Context) {
        let mut unread = self.0.lock();
        let mut has_news = false;
        while unread.end.is_none()
            && let Some(stream) = &mut unread.stream
            && let Poll::Ready(frame) = stream.poll_data(cx)
        {
            has_news = true;
            match frame {
                Some(Ok(frame)) => unread.push(frame),
                Some(Err(error)) => unread.end = Some(Err(error.into())),
                None => unread.end = Some(Ok(())),
            }
        }
        unread.count_memory();
        let reader = unread.reader.take_if(|_| has_news);
        drop(unread);
        if let Some(reader) = reader.filter(|reader| !reader.will_wake(cx.waker())) {
            reader.wake();
        }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let mut unread = self.0.lock();
        unread.close();
        unread.end.get_or_insert_with(|| Err(Status::cancelled("the call has ended")));
        if let Some(reader) = unread.reader.take() {
            reader.wake();
        }
    }
}

impl http_body::Body for Reader {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let mut unread = self.0.lock();
        if let Some(chunk) = unread.pop() {
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }
        match &mut unread.end {
            Some(end) => Poll::Ready(std::mem::replace(end, Ok(())).err().map(Err)),
            None => {
                unread.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut unread = self.0.lock();
        unread.close();
        *unread = Unread { end: Some(Ok(())), ..Unread::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_frames_are_packed_and_all_bytes_keep_their_order() {
        let sizes = [0, 3, 15, CHUNK_BYTES, 0, 7].into_iter().chain([15; 10_000]).chain([2 * CHUNK_BYTES, 1]);
        let frames: Vec<_> = sizes.enumerate().map(|(index, bytes)| vec![index as u8; bytes]).collect();
        let mut unread = Unread::default();
        frames.iter().for_each(|frame| unread.push(frame.clone().into()));
        let chunks: Vec<_> = std::iter::from_fn(|| unread.pop()).collect();
        assert_eq!(chunks.concat(), frames.concat());
        assert!(chunks.len() < 30 && chunks.iter().all(|chunk| !chunk.is_empty()), "{}", chunks.len());
    }
}
