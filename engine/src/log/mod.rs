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
//!
//! | File | What it holds |
//! |---|---|
//! | `frame` | The checksummed unit of the log |
//! | `files` | The numbered files, and the manifest |
//! | `scan` | Reads frames in order, and tells a torn tail from damage |
//! | `protector` | Decides which files may be deleted |
//! | `nonblocking` | Reads that give up instead of waiting for the disk |

mod files;
mod frame;
pub(crate) mod nonblocking;
pub(crate) mod protector;
mod scan;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use matchpoint_vlsn::Lsn;
use parking_lot::Mutex;

use self::files::LogFile;
pub use self::files::file_name;
pub(crate) use self::files::{FILE_HEADER_BYTES, FIRST_FILE, Files, LOG, exists, first_frame, manifest_path};
pub(crate) use self::frame::{Extent, Frame, FrameDraft, FrameKind, HEADER_BYTES};
use self::nonblocking::ReadResult;
pub(crate) use self::scan::Scanner;
use crate::common::fault::{Fault, Result};
use crate::disk::Access;
use crate::log::protector::Protector;

/// Past this many unwritten bytes, [`Log::write_if_backlogged`] waits for the disk.
const MAX_QUEUED_BYTES: usize = 4 << 20;

/// Small frames are gathered into writes of about this size.
const GATHER_BYTES: usize = 1 << 20;
/// Copying a larger frame costs more than a write of its own.
const MAX_SMALL_BYTES: usize = 32 << 10;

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
    fault: OnceLock<Fault>,
}

struct Queue {
    unwritten: VecDeque<(Lsn, Bytes)>,
    unwritten_bytes: usize,
    end: Lsn,
    appended_bytes: u64,
    /// Whether the next frame starts a file.
    is_closed: bool,
}

struct Writer {
    file: LogFile,
    end: Lsn,
}

impl Log {
    /// Continues the log where `scanned` ended: cuts off what follows, and makes what precedes durable.
    pub fn resume(
        files: Arc<Files>,
        protector: Arc<Protector>,
        scanned: &Scanner,
        file_bytes: u32,
    ) -> Result<Self> {
        let end = scanned.position();
        let file = files.open_file(end.file(), Access::Write)?;
        if file.size()? > end.offset().into() {
            file.truncate(end.offset())?;
        }
        // After a failed sync, Linux keeps the bytes readable but no longer tries to store them. Another sync
        // would then succeed without storing them. So the bytes that no later frame shows to be durable are
        // written again.
        if !crate::planted!(TrustCacheAfterFailedSync) {
            for offset in (scanned.durable_offset()..end.offset()).step_by(GATHER_BYTES) {
                file.write(offset, &file.read(offset, GATHER_BYTES)?)?;
            }
        }
        file.sync()?;
        files.sync_directory()?;
        Ok(Self::new(files, protector, Writer { file, end }, file_bytes))
    }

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
            fault: OnceLock::new(),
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

    pub fn append(&self, draft: FrameDraft) -> Result<Frame> {
        self.append_if(draft, |_| Ok(()))
    }

    /// Appends the frame if `admit` accepts its LSN. A refused frame never reaches the disk.
    pub fn append_if(&self, draft: FrameDraft, admit: impl FnOnce(Lsn) -> Result<()>) -> Result<Frame> {
        let mut queue = self.queue.lock();
        let fits = queue.end.offset() as usize + draft.frame_bytes() <= self.file_bytes() as usize;
        let stays = (fits && !queue.is_closed) || queue.end.offset() == FILE_HEADER_BYTES;
        let lsn = if stays { queue.end } else { first_frame(queue.end.file().next()) };
        self.fail_stop(|| admit(lsn))?;

        let durable = self.durable();
        let durable_offset = if durable.file() == lsn.file() { durable.offset() } else { 0 };
        let (frame, bytes) = draft.seal(self.salt, lsn, durable_offset);
        queue.end = frame.end();
        queue.is_closed = false;
        queue.appended_bytes += bytes.len() as u64;
        self.protector.grow(queue.end);
        queue.unwritten_bytes += bytes.len();
        queue.unwritten.push_back((lsn, bytes));
        Ok(frame)
    }

    /// Hands every appended frame to the operating system.
    pub fn write(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        self.fail_stop(|| self.drain(&mut writer))
    }

    /// Makes the log durable at least up to `lsn`. Returns how far it is durable.
    pub fn sync_through(&self, lsn: Lsn) -> Result<Lsn> {
        let mut writer = self.writer.lock();
        self.fail_stop(|| {
            if self.durable() < lsn {
                self.drain(&mut writer)?;
                self.sync_file(&writer)?;
            }
            Ok(self.durable())
        })
    }

    /// Bounds the queue by making a producer wait when the disk is behind.
    pub fn write_if_backlogged(&self) -> Result<()> {
        let is_backlogged = self.queue.lock().unwritten_bytes > MAX_QUEUED_BYTES;
        if is_backlogged { self.write() } else { Ok(()) }
    }

    /// Reads bytes that lie within one frame. The caller verifies them.
    pub fn read(&self, extent: Extent) -> ReadResult<Bytes> {
        if nonblocking::is_cache_only() && self.fault().is_none() {
            nonblocking::step(extent.bytes as usize)?;
            let cached = || self.files.read_cached(extent.lsn, extent.bytes as usize);
            return Ok(self.read_unwritten(extent).or_else(cached).ok_or_else(nonblocking::give_up)?);
        }
        let bytes = self.fail_stop(|| match self.read_unwritten(extent) {
            Some(bytes) => Ok(bytes),
            None => self.files.reader(extent.lsn.file())?.read(extent.lsn.offset(), extent.bytes as usize),
        })?;
        Ok(bytes)
    }

    /// Appends Put records that are copies of others, and returns where the first now starts.
    pub fn append_moved(&self, records: &[u8]) -> Result<Lsn> {
        let draft =
            FrameDraft::new(FrameKind::MovedRecord, records.len(), |out| out.extend_from_slice(records));
        let frame = self.append(draft)?;
        self.write_if_backlogged()?;
        Ok(frame.lsn.plus(HEADER_BYTES))
    }

    pub fn read_frame(&self, extent: Extent) -> ReadResult<Frame> {
        let bytes = self.read(extent)?;
        Ok(Frame::decode(self.salt, extent.lsn, &bytes).map_err(|what| self.damaged(extent.lsn, what))?)
    }

    /// Stops the engine, because the bytes at `lsn` are not what was logged.
    pub fn damaged(&self, lsn: Lsn, what: impl ToString) -> Fault {
        self.fault.get_or_init(|| self.files.damage(lsn, what)).clone()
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

    fn drain(&self, writer: &mut Writer) -> Result<()> {
        // The frames stay queued until they are written, so that readers always find them.
        let frames: Vec<_> = self.queue.lock().unwritten.iter().cloned().collect();
        let total_bytes = frames.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        let is_small = |bytes: &Bytes| frames.len() > 1 && bytes.len() <= MAX_SMALL_BYTES;
        let small_bytes = frames.iter().filter(|(_, bytes)| is_small(bytes)).map(|(_, bytes)| bytes.len());
        let mut gathered = Vec::with_capacity(small_bytes.sum::<usize>().min(GATHER_BYTES));
        for (lsn, bytes) in &frames {
            let next_file = lsn.file() != writer.end.file();
            if next_file || !is_small(bytes) || gathered.len() + bytes.len() > GATHER_BYTES {
                writer.write(&gathered)?;
                gathered.clear();
            }
            if next_file {
                self.sync_file(writer)?;
                writer.file = self.files.add_file(lsn.file(), self.salt, writer.end.offset())?;
                writer.end = *lsn;
            }
            assert_eq!(
                writer.end.plus(gathered.len()),
                *lsn,
                "a frame is written at the LSN that it was given"
            );
            if is_small(bytes) {
                gathered.extend_from_slice(bytes);
            } else {
                writer.write(bytes)?;
            }
        }
        writer.write(&gathered)?;

        let mut queue = self.queue.lock();
        queue.unwritten.drain(..frames.len());
        queue.unwritten_bytes -= total_bytes;
        self.written.store(writer.end.0, Ordering::Release);
        Ok(())
    }

    fn sync_file(&self, writer: &Writer) -> Result<()> {
        writer.file.sync().or_else(|fault| {
            if crate::planted!(RetryFailedSync) { writer.file.sync() } else { Err(fault) }
        })?;
        self.durable.store(writer.end.0, Ordering::Release);
        Ok(())
    }
}

impl Writer {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if !bytes.is_empty() {
            self.file.write(self.end.offset(), bytes)?;
            self.end = self.end.plus(bytes.len());
        }
        Ok(())
    }
}
