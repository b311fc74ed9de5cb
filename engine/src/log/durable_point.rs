//! A second record of how far the log is durable, kept away from the log's end.
//!
//! Recovery cuts off a bad tail unless something says that it had been synced. The commit marker says so, but it
//! lies right behind the entries, so one bad block or a shortened file takes both. Acknowledged entries would then
//! pass for a torn write. The file `durable` says the same from another block.
//!
//! It is written after a sync, and never synced itself, so it costs no wait for the disk. It may be behind the
//! log but never ahead of it. So a missing or unreadable one is no fault: it only says nothing.

use std::sync::Arc;

use bytes::BufMut;
use matchpoint_vlsn::Lsn;

use super::{Files, Log};
use crate::common::fault::{Result, unless_full};
use crate::common::format_version::PLAIN_VERSION;
use crate::disk::{Access, DiskPath, File};
use crate::format::codec::Encode;
use crate::format::envelope;

const MAGIC: &envelope::Magic = b"MPTDURAB";

/// The open file, and what it was last given.
#[derive(Default)]
pub(super) struct DurablePoint {
    file: Option<Arc<dyn File>>,
    recorded: Lsn,
}

impl DurablePoint {
    fn record(&mut self, files: &Files, salt: u32, durable: Lsn) -> Result<()> {
        if durable <= self.recorded {
            return Ok(());
        }
        let disk = &**files.disk();
        let disk_path = DiskPath { disk, path: &files.durable_point_path() };
        let file = match &self.file {
            Some(file) => file,
            None => {
                // One that cannot be read is emptied, which also frees a bad block.
                let access =
                    if files.read_durable_point().is_some() { Access::Write } else { Access::Create };
                let opened = disk.open(disk_path.path, access);
                self.file.insert(opened.map_err(disk_path.failed("open"))?)
            }
        };
        let mut body = Vec::new();
        body.put_u32_le(salt);
        body.put_lsn(durable);
        file.write_at(0, &envelope::seal(MAGIC, PLAIN_VERSION, &body)).map_err(disk_path.failed("write"))?;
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
        let disk_path = DiskPath { disk: &**self.disk(), path: &self.durable_point_path() };
        envelope::read(disk_path, MAGIC, |input| Ok((input.u32()?, input.lsn()?))).ok()?
    }
}
