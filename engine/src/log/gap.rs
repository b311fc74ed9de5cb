//! Reads a file's frames around its damage.
//!
//! A frame with a sound header says where the next one starts. After a damaged header the next has to be
//! searched for. That is safe, because a header's checksum covers the log's salt and the frame's own LSN.

use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::Lsn;

use super::file::LogFile;
use super::files::Files;
use super::frame::{Extent, Frame, FrameKind, HEADER_BYTES, Header};
use crate::common::fault::Result;

const READ_AHEAD_BYTES: usize = 256 << 10;

/// A stretch of a file that does not verify. It starts and ends where frames do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BadStretch {
    pub start: Lsn,
    pub bytes: u32,
    /// If the header is sound, the stretch is that one frame. Otherwise it runs to the next sound header.
    pub header: Option<Header>,
    /// If it is one frame with one wrong byte, in its header or in a marker: that byte's place and right value.
    pub correction: Option<(Lsn, u8)>,
}

impl BadStretch {
    pub fn end(&self) -> Lsn {
        self.start.plus(self.bytes as usize)
    }

    pub fn extent(&self) -> Extent {
        Extent { lsn: self.start, bytes: self.bytes }
    }

    pub fn contains(&self, lsn: Lsn) -> bool {
        (self.start..self.end()).contains(&lsn)
    }

    pub fn kind(&self) -> Option<FrameKind> {
        self.header.map(|header| header.kind)
    }
}

pub(crate) enum Stretch {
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

    pub fn next(&mut self) -> Result<Option<Stretch>> {
        let start = self.position;
        if start.offset() >= self.end {
            return Ok(None);
        }
        let left_bytes = (self.end - start.offset()) as usize;
        self.fill(HEADER_BYTES)?;
        let header = Header::decode(self.file.salt, start, &self.buffer).ok();
        let Some(header) = header.filter(|header| header.frame_bytes() <= left_bytes) else {
            let corrected = self.correct_header(left_bytes)?;
            self.position = match corrected {
                Some((header, _)) => start.plus(header.frame_bytes()),
                None => self.next_header()?,
            };
            self.buffer = Bytes::new();
            let bytes = self.position.offset() - start.offset();
            let (header, correction) = corrected.unzip();
            return Ok(Some(Stretch::Bad(BadStretch { start, bytes, header, correction })));
        };
        let bytes = header.frame_bytes();
        self.fill(bytes)?;
        let present = self.buffer.split_to(bytes.min(self.buffer.len()));
        self.position = start.plus(bytes);
        if let Ok(frame) = Frame::decode(self.file.salt, start, &present) {
            return Ok(Some(Stretch::Sound(frame)));
        }
        // The longer a body, the likelier that a change to one byte gives the right checksum by chance. So this
        // is only for the few bytes of the markers that recovery cannot do without.
        let is_marker =
            matches!(header.kind, FrameKind::RollbackStart | FrameKind::RollbackEnd | FrameKind::Purge);
        let is_whole = is_marker && present.len() == bytes;
        let verify = |body: &[u8]| Header::is_for(&[&present[..HEADER_BYTES], body].concat()).then_some(());
        let found = is_whole.then(|| one_byte_away(&present[HEADER_BYTES..], verify)).flatten();
        let correction = found.map(|((), at, byte)| (start.plus(HEADER_BYTES + at), byte));
        Ok(Some(Stretch::Bad(BadStretch { start, bytes: bytes as u32, header: Some(header), correction })))
    }

    /// The header that is one byte away from the bad one here, if there is one, and the body then verifies.
    fn correct_header(&self, left_bytes: usize) -> Result<Option<(Header, (Lsn, u8))>> {
        let start = self.position;
        let Some(present) = self.buffer.get(..HEADER_BYTES) else { return Ok(None) };
        let decode = |header: &[u8]| Header::decode(self.file.salt, start, header).ok();
        let found = one_byte_away(present, decode).filter(|(header, ..)| header.frame_bytes() <= left_bytes);
        let Some((header, at, byte)) = found else { return Ok(None) };
        let mut frame = self.file.read(start.offset(), header.frame_bytes())?.to_vec();
        frame[at] = byte;
        Ok(Header::is_for(&frame).then_some((header, (start.plus(at), byte))))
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

/// The first change to one of `bytes` that `verify` accepts: its result, the byte's position, and its new value.
pub(super) fn one_byte_away<T>(bytes: &[u8], verify: impl Fn(&[u8]) -> Option<T>) -> Option<(T, usize, u8)> {
    let mut changed = bytes.to_vec();
    for (at, &present) in bytes.iter().enumerate() {
        for byte in (0..=u8::MAX).filter(|&byte| byte != present) {
            changed[at] = byte;
            if let Some(verified) = verify(&changed) {
                return Some((verified, at, byte));
            }
        }
        changed[at] = present;
    }
    None
}
