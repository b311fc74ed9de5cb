//! A second record of how far the log is durable, kept away from the log's end.
//!
//! Recovery cuts off a bad tail unless something says that it had been synced. The commit marker says so, but it
//! lies right behind the entries, so one bad block or a shortened file takes both. Acknowledged entries would then
//! pass for a torn write. The file `durable` says the same from another block.
//!
//! It is written after a sync, and not synced itself, so it costs no wait for the disk. It may be behind the
//! log but never ahead of it. So a missing or unreadable one is no fault: it only says nothing.

use std::sync::Arc;

use bytes::BufMut;
use matchpoint_vlsn::Lsn;

use super::{Files, Log};
use crate::common::fault::{Result, unless_full};
use crate::common::format_version::PLAIN_VERSION;
use crate::disk::{Access, Disk, DiskPath, File};
use crate::format::codec::Encode;
use crate::format::envelope;

const MAGIC: &envelope::Magic = b"MPTDURAB";

/// The open file, and what it was last given.
#[derive(Default)]
pub(super) struct DurablePoint {
    file: Option<Arc<dyn File>>,
    recorded: Lsn,
}

fn path_in(directory: &str) -> String {
    format!("{directory}/durable")
}

fn read(disk_path: DiskPath) -> Option<(u32, Lsn)> {
    envelope::read(disk_path, MAGIC, |input| Ok((input.u32()?, input.lsn()?))).ok()?
}

/// A file that cannot be read is emptied, which also frees a bad block.
fn open(disk_path: DiskPath) -> Result<Arc<dyn File>> {
    let access = if read(disk_path).is_some() { Access::Write } else { Access::Create };
    disk_path.disk.open(disk_path.path, access).map_err(disk_path.failed("open"))
}

fn write(disk_path: DiskPath, file: &dyn File, salt: u32, durable: Lsn) -> Result<()> {
    let mut body = Vec::new();
    body.put_u32_le(salt);
    body.put_lsn(durable);
    file.write_at(0, &envelope::seal(MAGIC, PLAIN_VERSION, &body)).map_err(disk_path.failed("write"))
}

/// Makes the point of the log in `directory` at least `durable`, and syncs it.
pub(super) fn raise(disk: &dyn Disk, directory: &str, salt: u32, durable: Lsn) -> Result<()> {
    let disk_path = DiskPath { disk, path: &path_in(directory) };
    let recorded = read(disk_path).filter(|&(found_salt, _)| found_salt == salt).map(|(_, lsn)| lsn);
    let file = open(disk_path)?;
    write(disk_path, &*file, salt, durable.max(recorded.unwrap_or_default()))?;
    file.sync().map_err(disk_path.failed("sync"))?;
    disk_path.sync_parent()
}

impl DurablePoint {
    fn record(&mut self, files: &Files, salt: u32, durable: Lsn) -> Result<()> {
        if durable <= self.recorded {
            return Ok(());
        }
        let disk_path = DiskPath { disk: &**files.disk(), path: &path_in(files.directory) };
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(open(disk_path)?),
        };
        write(disk_path, &**file, salt, durable)?;
        self.recorded = durable;
        Ok(())
    }
}

impl Log {
    /// Records how far the log is durable now, if the volume has room for that.
    pub fn record_durable_point(&self) -> Result<()> {
        let mut point = self.durable_point.lock();
        self.fail_stop(|| unless_full(point.record(&self.files, self.salt, self.durable())).map(drop))
    }
}

impl Files {
    /// How far the log with this salt is known to have been durable.
    pub fn durable_point(&self, salt: u32) -> Option<Lsn> {
        self.read_durable_point().filter(|&(found_salt, _)| found_salt == salt).map(|(_, lsn)| lsn)
    }

    /// The salt of the log that it was recorded for, and the point.
    pub(super) fn read_durable_point(&self) -> Option<(u32, Lsn)> {
        read(DiskPath { disk: &**self.disk(), path: &path_in(self.directory) })
    }
}
