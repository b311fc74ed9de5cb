//! Reads a file's frames around its damage.
//!
//! A frame with a sound header says where the next one starts. After a damaged header the next has to be
//! searched for. That is safe, because a header's checksum covers the log's salt and the frame's own LSN.

use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::Lsn;

use super::files::{Files, LogFile};
use super::frame::{Frame, FrameKind, HEADER_BYTES, Header};
use crate::common::fault::Result;

const READ_AHEAD_BYTES: usize = 256 << 10;

/// A stretch of a file that does not verify. It starts and ends where frames do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BadStretch {
    pub start: Lsn,
    pub bytes: u32,
    /// If the header is sound, the stretch is that one frame. Otherwise it runs to the next sound header.
    pub header: Option<Header>,
}

impl BadStretch {
    pub fn end(&self) -> Lsn {
        self.start.plus(self.bytes as usize)
    }

    pub fn kind(&self) -> Option<FrameKind> {
        self.header.map(|header| header.kind)
    }
}

pub(crate) enum Piece {
    Sound(Frame),
    Bad(BadStretch),
}

/// Goes through a part of one file.
pub(crate) struct Walker {
    file: Arc<LogFile>,
    position: Lsn,
    end: u32,
    /// The bytes from `position` on.
    buffer: Bytes,
}

impl Walker {
    /// `from` is the start of a frame, and the offset `end` is the end of one.
    pub fn new(files: &Files, from: Lsn, end: u32) -> Result<Self> {
        Ok(Self { file: files.reader(from.file())?, position: from, end, buffer: Bytes::new() })
    }

    pub fn next(&mut self) -> Result<Option<Piece>> {
        let start = self.position;
        if start.offset() >= self.end {
            return Ok(None);
        }
        let left_bytes = (self.end - start.offset()) as usize;
        self.fill(HEADER_BYTES)?;
        let header = Header::decode(self.file.salt, start, &self.buffer).ok();
        let Some(header) = header.filter(|header| header.frame_bytes() <= left_bytes) else {
            self.position = self.next_header()?;
            self.buffer = Bytes::new();
            let bytes = self.position.offset() - start.offset();
            return Ok(Some(Piece::Bad(BadStretch { start, bytes, header: None })));
        };
        let bytes = header.frame_bytes();
        self.fill(bytes)?;
        let frame = Frame::decode(self.file.salt, start, &self.buffer.split_to(bytes.min(self.buffer.len())));
        self.position = start.plus(bytes);
        Ok(Some(match frame {
            Ok(frame) => Piece::Sound(frame),
            Err(_) => Piece::Bad(BadStretch { start, bytes: bytes as u32, header: Some(header) }),
        }))
    }

    fn fill(&mut self, wanted: usize) -> Result<()> {
        if self.buffer.len() < wanted {
            self.buffer = self.file.read(self.position.offset(), wanted.max(READ_AHEAD_BYTES))?;
        }
        Ok(())
    }

    /// The first sound header after the position, or else the end.
    fn next_header(&self) -> Result<Lsn> {
        let end = Lsn::new(self.position.file(), self.end);
        let mut start = self.position.plus(HEADER_BYTES);
        while start < end {
            let chunk = self.file.read(start.offset(), READ_AHEAD_BYTES + HEADER_BYTES - 1)?;
            let is_header =
                |(skipped, bytes)| Header::decode(self.file.salt, start.plus(skipped), bytes).is_ok();
            if let Some(skipped) = chunk.windows(HEADER_BYTES).enumerate().position(is_header) {
                return Ok(start.plus(skipped).min(end));
            }
            start = start.plus(READ_AHEAD_BYTES);
        }
        Ok(end)
    }
}
