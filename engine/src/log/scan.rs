//! Reads frames in order, and tells a torn tail from damage.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::{FileNumber, Lsn};

use super::file::LogFile;
use super::files::{Files, first_frame};
use super::frame::{Frame, HEADER_BYTES, Header};
use super::gap::{BadStretch, Stretch, Walker};
use crate::common::fault::Result;
use crate::format::codec::Malformed;

const READ_AHEAD_BYTES: usize = 256 << 10;

pub(crate) struct Scanner {
    files: Arc<Files>,
    file: Arc<LogFile>,
    /// The files to go on to, in order. The cleaner leaves gaps between their numbers.
    later_files: VecDeque<FileNumber>,
    /// Whether the last file is the one that a crash may have torn.
    may_be_torn: bool,
    position: Lsn,
    /// The bytes from `position` on.
    buffer: Bytes,
    torn_bytes: u64,
    durable_offset: u32,
}

impl Scanner {
    /// Reads frames that are known to have been written whole.
    pub fn new(
        files: &Arc<Files>,
        from: Lsn,
        later_files: impl IntoIterator<Item = FileNumber>,
    ) -> Result<Self> {
        Ok(Self {
            files: files.clone(),
            file: files.reader(from.file())?,
            later_files: later_files.into_iter().collect(),
            may_be_torn: false,
            position: from,
            buffer: Bytes::new(),
            torn_bytes: 0,
            durable_offset: from.offset(),
        })
    }

    /// For a scan whose last file is the newest of a log that is not open.
    pub fn allowing_torn_tail(self) -> Self {
        Self { may_be_torn: true, ..self }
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
        Ok(self.next_with_bytes()?.map(|(frame, _)| frame))
    }

    /// The next frame of a file that is known to reach `end`, with all its bytes.
    pub fn next_before(&mut self, end: u32) -> Result<Option<(Frame, Bytes)>> {
        if self.position.offset() >= end {
            return Ok(None);
        }
        let next = self.next_with_bytes()?;
        next.map(Some)
            .ok_or_else(|| self.files.damage(self.position, format!("it ends here, but had {end} bytes")))
    }

    /// After [`next`](Self::next) has failed: moves past the bad stretch here, if there is one.
    pub fn skip_damage(&mut self) -> Result<Option<BadStretch>> {
        let mut walker = Walker::new(&self.files, self.position, self.file.size()? as u32)?;
        let Some(Stretch::Bad(stretch)) = walker.next()? else { return Ok(None) };
        self.go_to(stretch.end());
        Ok(Some(stretch))
    }

    /// Goes on from the frame at `lsn`, which is in the current file.
    pub fn go_to(&mut self, lsn: Lsn) {
        assert_eq!(lsn.file(), self.position.file(), "a scan changes files only at their ends");
        self.position = lsn;
        self.buffer = Bytes::new();
    }

    fn next_with_bytes(&mut self) -> Result<Option<(Frame, Bytes)>> {
        while !self.fill(HEADER_BYTES)? {
            match self.later_files.pop_front() {
                Some(next) => self.enter(next)?,
                None if self.may_be_torn && self.is_before_durable_point() => {
                    return Err(self.files.damage(self.position, "it ends here, but more had been synced"));
                }
                None => return Ok(None),
            }
        }
        if let Ok(header) = Header::decode(self.file.salt, self.position, &self.buffer) {
            self.durable_offset = self.durable_offset.max(header.durable_offset);
            self.fill(header.frame_bytes())?;
        }
        match Frame::decode(self.file.salt, self.position, &self.buffer) {
            Ok(frame) => {
                let bytes = self.buffer.split_to(frame.extent().bytes as usize);
                self.position = frame.end();
                Ok(Some((frame, bytes)))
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

    fn enter(&mut self, number: FileNumber) -> Result<()> {
        let next = self.files.reader(number)?;
        if number == self.position.file().next() {
            next.check_follows(&self.file, self.position.offset().into())?;
        }
        self.file = next;
        self.position = first_frame(number);
        self.durable_offset = self.position.offset();
        Ok(())
    }

    /// A crash can tear only what was not yet durable. That rules out every file but the last, and
    /// every byte that a later frame or the durable point says was durable.
    fn end_at_bad_frame(&mut self, what: Malformed) -> Result<()> {
        let is_in_last_file = self.may_be_torn && self.later_files.is_empty();
        // An unreadable block may hide the header that would say so.
        if !is_in_last_file
            || self.is_before_durable_point()
            || self.was_durable()?
            || self.file.has_read_junk()
        {
            return Err(self.files.damage(self.position, what));
        }
        self.torn_bytes = self.file.size()? - u64::from(self.position.offset());
        Ok(())
    }

    fn is_before_durable_point(&self) -> bool {
        Some(self.position) < self.files.durable_point(self.file.salt)
    }

    /// Searches the rest of the file for a header which says that the bad frame had been synced.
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
