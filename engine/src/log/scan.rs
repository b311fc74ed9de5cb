//! Reads frames in order, and tells a torn tail from damage.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use matchpoint_vlsn::{FileNumber, Lsn};

use super::files::{Files, LogFile, first_frame};
use super::frame::{Frame, HEADER_BYTES, Header};
use crate::codec::Malformed;
use crate::fault::Result;

const READ_AHEAD_BYTES: usize = 256 << 10;

pub(crate) struct Scanner {
    files: Arc<Files>,
    file: Arc<LogFile>,
    last_file: FileNumber,
    position: Lsn,
    /// The bytes from `position` on.
    buffer: Bytes,
    torn_bytes: u64,
    durable_offset: u32,
}

impl Scanner {
    pub fn new(files: &Arc<Files>, from: Lsn, last_file: FileNumber) -> Result<Self> {
        let file = files.reader(from.file())?;
        Ok(Self {
            files: files.clone(),
            file,
            last_file,
            position: from,
            buffer: Bytes::new(),
            torn_bytes: 0,
            durable_offset: from.offset(),
        })
    }

    /// Where the next frame starts; after the last one, the end of the log.
    pub fn position(&self) -> Lsn {
        self.position
    }

    /// How many bytes follow the end of the log.
    pub fn torn_bytes(&self) -> u64 {
        self.torn_bytes
    }

    /// How much of the current file is known to be durable, given that the scan's start was.
    pub fn durable_offset(&self) -> u32 {
        self.durable_offset
    }

    /// The next frame. The log ends with its last file, or at a torn tail.
    pub fn next(&mut self) -> Result<Option<Frame>> {
        while !self.fill(HEADER_BYTES)? {
            if self.position.file() >= self.last_file {
                return Ok(None);
            }
            self.enter_next_file()?;
        }
        if let Ok(header) = Header::decode(self.file.salt, self.position, &self.buffer) {
            self.durable_offset = self.durable_offset.max(header.durable_offset);
            self.fill(header.frame_bytes())?;
        }
        match Frame::decode(self.file.salt, self.position, &self.buffer) {
            Ok(frame) => {
                self.buffer.advance(frame.extent().bytes as usize);
                self.position = frame.end();
                Ok(Some(frame))
            }
            Err(what) => self.end_at_bad_frame(what).map(|()| None),
        }
    }

    /// Buffers `wanted` bytes, if the file has them. Returns whether it has any.
    fn fill(&mut self, wanted: usize) -> Result<bool> {
        if self.buffer.len() < wanted {
            self.buffer = self.file.read(self.position.offset(), wanted.max(READ_AHEAD_BYTES))?;
        }
        Ok(!self.buffer.is_empty())
    }

    fn enter_next_file(&mut self) -> Result<()> {
        let number = self.position.file().next();
        let next = self.files.reader(number)?;
        next.check_follows(&self.file, self.position.offset().into())?;
        (self.file, self.position) = (next, first_frame(number));
        self.durable_offset = self.position.offset();
        Ok(())
    }

    /// A crash can tear only what was not yet durable. That rules out every file but the last, and
    /// every byte that a later frame says was durable.
    fn end_at_bad_frame(&mut self, what: Malformed) -> Result<()> {
        if self.position.file() < self.last_file || self.was_durable()? {
            return Err(self.files.damage(self.position, what));
        }
        self.torn_bytes = self.file.size()? - u64::from(self.position.offset());
        Ok(())
    }

    fn was_durable(&self) -> Result<bool> {
        let mut start = self.position;
        loop {
            let chunk = self.file.read(start.offset(), READ_AHEAD_BYTES + HEADER_BYTES - 1)?;
            if chunk.len() < HEADER_BYTES {
                return Ok(false);
            }
            let witnessed = chunk.windows(HEADER_BYTES).enumerate().any(|(skipped, bytes)| {
                Header::decode(self.file.salt, start.plus(skipped), bytes)
                    .is_ok_and(|header| header.durable_offset > self.position.offset())
            });
            if witnessed {
                return Ok(true);
            }
            start = start.plus(READ_AHEAD_BYTES);
        }
    }
}
