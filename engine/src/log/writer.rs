//! The write side of the log: appends frames, writes them and syncs them.
//!
//! A full volume refuses a write, and may keep a part of it. Nothing is unknown then: that part is the start of
//! frames which are still queued, and after a crash it is a torn tail. So the log only *stalls*. It goes on
//! appending and serving reads, and the next write puts the same bytes in the same place.
//!
//! The queue of a stalled log is bounded by its callers. They take no entries, apply none once it
//! [is backlogged](Log::is_backlogged), and start no checkpoint or cleaner step.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use matchpoint_vlsn::Lsn;

use super::file::LogFile;
use super::{
    FILE_HEADER_BYTES, Files, Frame, FrameDraft, FrameKind, HEADER_BYTES, Log, Scanner, first_frame,
};
use crate::common::fault::{Fault, Result, unless_full};
use crate::disk::Access;
use crate::log::protector::Protector;

/// Past this many unwritten bytes, [`Log::write_if_backlogged`] waits for the disk.
const MAX_QUEUED_BYTES: usize = 4 << 20;

/// Small frames are gathered into writes of about this size.
const GATHER_BYTES: usize = 1 << 20;
/// Copying a larger frame costs more than a write of its own.
const MAX_SMALL_BYTES: usize = 32 << 10;

pub(super) struct Writer {
    pub file: LogFile,
    pub end: Lsn,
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
                let bytes = file.read(offset, GATHER_BYTES)?;
                if file.has_read_junk() {
                    return Err(file.disk_path().damage(offset.into(), "the disk cannot read it again"));
                }
                file.write(offset, &bytes)?;
            }
        }
        file.sync()?;
        files.sync_directory()?;
        Ok(Self::new(files, protector, Writer { file, end }, file_bytes))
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

    /// Like [`fail_stop`](Self::fail_stop), but a full volume stops nothing. `work` must leave everything whole
    /// if it ends there.
    pub fn fail_stop_unless_full<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.fail_stop(|| match work() {
            Err(fault) if !fault.is_volume_full() => Err(fault),
            result => Ok(result),
        })?
    }

    /// Whether frames wait for room on the volume.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled.load(Ordering::Acquire)
    }

    /// Whether the queue is over its limit.
    pub fn is_backlogged(&self) -> bool {
        self.queue.lock().unwritten_bytes > MAX_QUEUED_BYTES
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.queue.lock().unwritten_bytes as u64
    }

    /// Hands every appended frame to the operating system, or fails.
    pub fn write_all(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        self.fail_stop_unless_full(|| self.drain(&mut writer))
    }

    /// Hands over as many of the appended frames as the volume takes.
    pub fn write(&self) -> Result<()> {
        unless_full(self.write_all()).map(drop)
    }

    /// Makes the log durable at least up to `lsn`. Returns how far it is durable.
    pub fn sync_through(&self, lsn: Lsn) -> Result<Lsn> {
        let mut writer = self.writer.lock();
        self.fail_stop_unless_full(|| {
            if self.durable() < lsn {
                match self.drain(&mut writer) {
                    // Only later frames lack room.
                    Err(fault) if fault.is_volume_full() && writer.end >= lsn => {}
                    drained => drained?,
                }
                self.sync_file(&writer)?;
            }
            Ok(self.durable())
        })
    }

    /// Bounds the queue by making a producer wait when the disk is behind.
    ///
    /// The producer may be halfway through a change of the tree, so a full volume does not fail it.
    pub fn write_if_backlogged(&self) -> Result<()> {
        if self.is_backlogged() && !self.is_stalled() { self.write() } else { Ok(()) }
    }

    /// Appends Put records that are copies of others, and returns where the first now starts.
    pub fn append_moved(&self, records: &[u8]) -> Result<Lsn> {
        let draft =
            FrameDraft::new(FrameKind::MovedRecord, records.len(), |out| out.extend_from_slice(records));
        let frame = self.append(draft)?;
        self.write_if_backlogged()?;
        Ok(frame.lsn.plus(HEADER_BYTES))
    }

    fn drain(&self, writer: &mut Writer) -> Result<()> {
        // The frames stay queued until they are written, so that readers always find them.
        let frames: Vec<_> = self.queue.lock().unwritten.iter().cloned().collect();
        let result = self.write_frames(writer, &frames);
        let written = &frames[..frames.partition_point(|&(lsn, _)| lsn < writer.end)];

        let mut queue = self.queue.lock();
        queue.unwritten.drain(..written.len());
        queue.unwritten_bytes -= written.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        self.written.store(writer.end.0, Ordering::Release);
        self.is_stalled.store(result.as_ref().is_err_and(Fault::is_volume_full), Ordering::Release);
        result
    }

    /// If it fails, `writer` is left at the start of the first frame that is not written whole.
    fn write_frames(&self, writer: &mut Writer, frames: &[(Lsn, Bytes)]) -> Result<()> {
        let is_small = |bytes: &Bytes| frames.len() > 1 && bytes.len() <= MAX_SMALL_BYTES;
        let small_bytes = frames.iter().filter(|(_, bytes)| is_small(bytes)).map(|(_, bytes)| bytes.len());
        let mut gathered = Vec::with_capacity(small_bytes.sum::<usize>().min(GATHER_BYTES));
        for (lsn, bytes) in frames {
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
        writer.write(&gathered)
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
