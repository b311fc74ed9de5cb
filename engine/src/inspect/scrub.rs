//! Reads the log's files in the background, to find damage before a reader or a replica needs them.

use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn};

use crate::common::fault::{Fault, Result};
use crate::disk::Access;
use crate::log::gap::{Stretch, Walker};
use crate::log::protector::{FileHolder, FileState};
use crate::log::{FILE_HEADER_BYTES, FIRST_FILE, Files, Log, Scanner, first_frame};

const STEP_BYTES: usize = 1 << 20;

/// How far one pass over the files has come.
pub struct Scrub {
    next: Lsn,
    /// The pass ends where the log did when it began.
    end: Lsn,
    pub checked_bytes: u64,
}

/// Verifies the frames of a file from `from` up to `end`, or about `max_bytes` of them. Returns where
/// it stopped.
pub(super) fn check_frames(files: &Arc<Files>, from: Lsn, end: u32, max_bytes: usize) -> Result<Lsn> {
    if from == first_frame(from.file()) {
        files.open_file(from.file(), Access::Read)?;
    }
    let mut scanner = Scanner::new(files, from, [])?;
    while scanner.next_before(end)?.is_some() && scanner.position().0 - from.0 < max_bytes as u64 {}
    Ok(scanner.position())
}

/// The next frame after the damage that `fault` reports, if the file has one before `end` that can be found.
fn resume_after(files: &Files, fault: &Fault, end: u32) -> Option<Lsn> {
    let place = files.place_of(fault).filter(|place| place.offset() >= FILE_HEADER_BYTES)?;
    let Stretch::Bad(stretch) = Walker::new(files, place, end).ok()?.next().ok()?? else { return None };
    Some(stretch.end()).filter(|next| next.offset() < end)
}

impl Scrub {
    pub(crate) fn start(log: &Log) -> Self {
        Self { next: first_frame(FIRST_FILE), end: log.written(), checked_bytes: 0 }
    }

    /// Returns whether the pass is complete. After damage, which it notes, the next step goes on behind that.
    pub(crate) fn step(&mut self, log: &Log) -> Result<bool> {
        let files = log.protector.files();
        let wanted = |file: FileNumber| (self.next.file()..=self.end.file()).contains(&file);
        let Some(info) = files.iter().find(|info| wanted(info.file) && info.state != FileState::Condemned)
        else {
            return Ok(true);
        };
        let from = self.next.max(first_frame(info.file));
        let end = if info.file == self.end.file() { self.end.offset() } else { info.bytes as u32 };
        self.next = first_frame(info.file.next());
        if let Some(_guard) = log.protector.protect_files(FileHolder::Scrub, [info.file].into(), None) {
            let reached = check_frames(log.files(), from, end, STEP_BYTES);
            // Whatever keeps a file from being read, other members may have its contents.
            let reached = reached.map_err(|fault| match fault {
                Fault::Io { action: "read", cause, .. } => {
                    log.files().damage(from, format!("it cannot be read: {cause}"))
                }
                other => other,
            });
            if let Err(fault) = &reached {
                log.note_damage(fault);
                self.next = resume_after(log.files(), fault, end).unwrap_or(self.next);
            }
            let reached = reached?;
            self.checked_bytes += reached.0 - from.0;
            if reached.offset() < end {
                self.next = reached;
            }
        }
        Ok(false)
    }
}
