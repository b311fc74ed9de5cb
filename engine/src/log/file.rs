//! One file of the log.
//!
//! A disk that cannot read a block fails the whole read. Here that block reads as junk instead, so that the checksums
//! report it like any other damage, and the rest of the file stays of use.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use matchpoint_vlsn::{FileNumber, Lsn};

use super::durable_point;
use crate::common::fault::Result;
use crate::disk::{BLOCK_BYTES, Disk, DiskPath, File, is_unreadable};

/// No frame has this kind, and no record either.
const JUNK: u8 = 0xff;

pub(crate) struct LogFile {
    disk: Arc<dyn Disk>,
    path: String,
    number: FileNumber,
    file: Arc<dyn File>,
    pub salt: u32,
    /// The size of the file before this one, which shows whether that one is whole. It is 0 if a repair wrote this
    /// header after that file had been deleted. A copy of this log may still have the file.
    pub previous_size: u32,
    has_read_junk: AtomicBool,
}

impl LogFile {
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        path: String,
        number: FileNumber,
        file: Arc<dyn File>,
        salt: u32,
        previous_size: u32,
    ) -> Self {
        Self { disk, path, number, file, salt, previous_size, has_read_junk: false.into() }
    }

    pub fn disk_path(&self) -> DiskPath<'_> {
        DiskPath { disk: &*self.disk, path: &self.path }
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(self.disk_path().failed("read"))
    }

    /// Checks that `earlier`, the file before this one, should end at `end`.
    pub fn check_follows(&self, earlier: &Self, end: u64) -> Result<()> {
        if self.previous_size != 0 && end != u64::from(self.previous_size) {
            return Err(earlier
                .disk_path()
                .damage(end, format!("it ends here, but had {} bytes", self.previous_size)));
        }
        Ok(())
    }

    pub fn read(&self, offset: u32, length: usize) -> Result<Bytes> {
        let bytes = match self.file.read_at(offset.into(), length) {
            Err(error) if is_unreadable(&error) => self.read_by_block(offset.into(), length),
            read => read,
        };
        bytes.map(Bytes::from).map_err(self.disk_path().failed("read"))
    }

    fn read_by_block(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let end = self.file.size()?.min(offset + length as u64);
        let mut bytes = Vec::new();
        let mut start = offset;
        while start < end {
            let next = (start + 1).next_multiple_of(BLOCK_BYTES).min(end);
            match self.file.read_at(start, (next - start) as usize) {
                Err(error) if is_unreadable(&error) => self.has_read_junk.store(true, Ordering::Relaxed),
                read => bytes.extend(read?),
            }
            bytes.resize((next - offset) as usize, JUNK);
            start = next;
        }
        Ok(bytes)
    }

    /// Whether a read has met a block that the disk could not read.
    pub fn has_read_junk(&self) -> bool {
        self.has_read_junk.load(Ordering::Relaxed)
    }

    /// Reads `length` bytes if they are all in memory.
    pub fn read_cached(&self, offset: u32, length: usize) -> Option<Bytes> {
        self.file.read_cached(offset.into(), length).map(Bytes::from)
    }

    pub fn write(&self, offset: u32, bytes: &[u8]) -> Result<()> {
        self.file.write_at(offset.into(), bytes).map_err(self.disk_path().failed("write"))
    }

    /// Durably makes the file hold `bytes` at `offset`. It writes only the stretch that differs, so that a
    /// crash puts as little as possible at risk.
    pub fn patch(&self, offset: u32, bytes: &[u8]) -> Result<()> {
        self.replace_unreadable_blocks(offset.into(), bytes.len())?;
        let present = self.read(offset, bytes.len())?;
        let differs = |&index: &usize| present.get(index) != Some(&bytes[index]);
        if let Some(first) = (0..bytes.len()).find(differs) {
            let last = (first..bytes.len()).rfind(differs).unwrap_or(first);
            self.write(offset + first as u32, &bytes[first..=last])?;
        }
        self.sync()
    }

    /// A write to part of a block has to read the rest first. A write of all of it lets the disk replace it.
    ///
    /// Junk at the log's end would pass for a torn write, and nobody knows which entries the block had. So the
    /// whole file is declared durable first.
    fn replace_unreadable_blocks(&self, offset: u64, length: usize) -> Result<()> {
        let size = self.size()?;
        let first = offset / BLOCK_BYTES * BLOCK_BYTES;
        for start in (first..size.min(offset + length as u64)).step_by(BLOCK_BYTES as usize) {
            let length = BLOCK_BYTES.min(size - start) as usize;
            if self.file.read_at(start, length).is_err_and(|error| is_unreadable(&error)) {
                self.sync()?;
                let (directory, _) = self.path.rsplit_once('/').expect("a log has a directory");
                durable_point::raise(&*self.disk, directory, self.salt, Lsn::new(self.number, size as u32))?;
                match self.file.write_at(start, &vec![JUNK; length]) {
                    // Some file systems read more than this block in order to write it.
                    Err(error) if is_unreadable(&error) => {
                        let what = "the disk can neither read this block nor replace it";
                        return Err(self.disk_path().damage(start, what));
                    }
                    written => written.map_err(self.disk_path().failed("write"))?,
                }
            }
        }
        Ok(())
    }

    pub fn truncate(&self, size: u32) -> Result<()> {
        self.file.truncate(size.into()).map_err(self.disk_path().failed("truncate"))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(self.disk_path().failed("sync"))
    }
}
