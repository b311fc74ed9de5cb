//! The append-only log, with group commit.
//!
//! A frame passes through three stages:
//!
//! 1. *appended*: it has its LSN and can be read, but is only in memory;
//! 2. *written*: the operating system has it;
//! 3. *durable*: it has been synced.
//!
//! Frames pass through each stage in the order of their LSNs. Appending never waits for the disk. Whoever
//! syncs takes along every frame that is waiting, so one sync serves many writers.
//!
//! After a failed write or sync, nobody knows what the disk holds. So the first fault stops the log for good.
//! Damage that a read meets is no such fault.
//! A write that a full volume refuses only *stalls* it: see `writer`.
//!
//! | File | What it holds |
//! |---|---|
//! | `frame` | The checksummed unit of the log |
//! | `file` | One file, whose unreadable blocks read as junk |
//! | `files` | The numbered files, and the manifest |
//! | `open_files` | Which files stay open for reading |
//! | `writer` | Appends, writes and syncs |
//! | `scan` | Reads frames in order, and tells a torn tail from damage |
//! | `durable_point` | A second record of how far the log is durable |
//! | `damage` | The places where reads have met damage, and patching them |
//! | `gap` | Reads frames around damage |
//! | `header_undo` | Makes it safe to write over a sound header |
//! | `salt` | Works out the salt when every file header is lost |
//! | `protector` | Decides which files may be deleted |
//! | `nonblocking` | Reads that give up instead of waiting for the disk |

pub(crate) mod damage;
mod durable_point;
mod file;
mod files;
mod frame;
pub(crate) mod gap;
mod header_undo;
pub(crate) mod nonblocking;
mod open_files;
pub(crate) mod protector;
pub(crate) mod salt;
mod scan;
mod writer;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use matchpoint_vlsn::Lsn;
use parking_lot::Mutex;

use self::damage::DamageList;
use self::durable_point::DurablePoint;
pub use self::files::file_name;
pub(crate) use self::files::{FILE_HEADER_BYTES, FIRST_FILE, Files, LOG, exists, first_frame, manifest_path};
pub(crate) use self::frame::{Extent, Frame, FrameDraft, FrameKind, HEADER_BYTES, Header};
use self::nonblocking::ReadResult;
pub(crate) use self::scan::Scanner;
use self::writer::Writer;
use crate::common::fault::{Fault, Result};
use crate::disk::Access;
use crate::log::protector::Protector;

pub(crate) struct Log {
    files: Arc<Files>,
    pub protector: Arc<Protector>,
    pub salt: u32,
    file_bytes: AtomicU32,
    queue: Mutex<Queue>,
    /// Held during I/O, and taken before `queue`.
    writer: Mutex<Writer>,
    written: AtomicU64,
    durable: AtomicU64,
    durable_point: Mutex<DurablePoint>,
    /// Whether the volume refused the last write.
    is_stalled: AtomicBool,
    fault: OnceLock<Fault>,
    pub damage: DamageList,
}

struct Queue {
    unwritten: VecDeque<(Lsn, Bytes)>,
    unwritten_bytes: usize,
    end: Lsn,
    appended_bytes: u64,
    /// Whether the next frame starts a file.
    is_closed: bool,
}

impl Log {
    /// Opens a log that is only to be read.
    pub fn inspect(files: Arc<Files>, protector: Arc<Protector>, end: Lsn) -> Result<Self> {
        let file = files.open_file(end.file(), Access::Read)?;
        Ok(Self::new(files, protector, Writer { file, end }, u32::MAX))
    }

    fn new(files: Arc<Files>, protector: Arc<Protector>, writer: Writer, file_bytes: u32) -> Self {
        let end = writer.end;
        Self {
            files,
            protector,
            salt: writer.file.salt,
            file_bytes: file_bytes.into(),
            queue: Mutex::new(Queue {
                unwritten: VecDeque::new(),
                unwritten_bytes: 0,
                end,
                appended_bytes: 0,
                is_closed: false,
            }),
            writer: Mutex::new(writer),
            written: end.0.into(),
            durable: end.0.into(),
            durable_point: Mutex::default(),
            is_stalled: false.into(),
            fault: OnceLock::new(),
            damage: DamageList::default(),
        }
    }

    pub fn file_bytes(&self) -> u32 {
        self.file_bytes.load(Ordering::Relaxed)
    }

    pub fn set_file_bytes(&self, file_bytes: u32) {
        self.file_bytes.store(file_bytes, Ordering::Relaxed);
    }

    pub fn close_file(&self) {
        self.queue.lock().is_closed = true;
    }

    pub fn files(&self) -> &Arc<Files> {
        &self.files
    }

    pub fn end(&self) -> Lsn {
        self.queue.lock().end
    }

    /// How much has been appended since the log was opened.
    pub fn appended_bytes(&self) -> u64 {
        self.queue.lock().appended_bytes
    }

    pub fn written(&self) -> Lsn {
        Lsn(self.written.load(Ordering::Acquire))
    }

    pub fn durable(&self) -> Lsn {
        Lsn(self.durable.load(Ordering::Acquire))
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.fault.get()
    }

    /// Runs `work` unless something has failed before. If `work` fails, every later call returns that fault.
    ///
    /// Reads inside `work` always wait for the disk, so a cache miss is never taken for such a failure.
    pub fn fail_stop<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match self.fault() {
            Some(fault) => Err(fault.clone()),
            None => nonblocking::blocking(work).map_err(|fault| self.fault.get_or_init(|| fault).clone()),
        }
    }

    /// Reads bytes that lie within one frame. The caller verifies them.
    pub fn read(&self, extent: Extent) -> ReadResult<Bytes> {
        if nonblocking::is_cache_only() && self.fault().is_none() {
            nonblocking::step(extent.bytes as usize)?;
            let cached = || self.files.read_cached(extent.lsn, extent.bytes as usize);
            return Ok(self.read_unwritten(extent).or_else(cached).ok_or_else(nonblocking::give_up)?);
        }
        let bytes = self.reading(|| match self.read_unwritten(extent) {
            Some(bytes) => Ok(bytes),
            None => self.files.reader(extent.lsn.file())?.read(extent.lsn.offset(), extent.bytes as usize),
        })?;
        Ok(bytes)
    }

    pub fn read_frame(&self, extent: Extent) -> ReadResult<Frame> {
        let bytes = self.read(extent)?;
        Ok(Frame::decode(self.salt, extent.lsn, &bytes).map_err(|what| self.damaged(extent.lsn, what))?)
    }

    fn read_unwritten(&self, Extent { lsn, bytes: length }: Extent) -> Option<Bytes> {
        if lsn < self.written() {
            return None;
        }
        let queue = self.queue.lock();
        let holder = queue.unwritten.partition_point(|&(start, _)| start <= lsn).checked_sub(1)?;
        let (start, bytes) = &queue.unwritten[holder];
        let offset = (lsn.0 - start.0) as usize;
        Some(bytes.slice(offset..offset + length as usize))
    }
}
