//! Reads the log's files in the background, to find damage before a reader or a replica needs them.

use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn};

use crate::common::fault::{Fault, Result};
use crate::disk::Access;
use crate::engine::Engine;
use crate::log::protector::{FileHolder, FileState};
use crate::log::{FIRST_FILE, Files, Scanner, first_frame};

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
pub(crate) fn check_frames(files: &Arc<Files>, from: Lsn, end: u32, max_bytes: usize) -> Result<Lsn> {
    if from == first_frame(from.file()) {
        files.open_file(from.file(), Access::Read)?;
    }
    let mut scanner = Scanner::new(files, from, [])?;
    while scanner.next_before(end)?.is_some() && scanner.position().0 - from.0 < max_bytes as u64 {}
    Ok(scanner.position())
}

impl Engine {
    /// Writes the manifest again from memory if it is damaged, and says how it was. Waits for the disk.
    #[doc(hidden)]
    pub fn repair_manifest(&self) -> Result<Option<Fault>> {
        self.log().fail_stop(|| self.log().files().repair_manifest())
    }

    pub fn start_scrub(&self) -> Scrub {
        Scrub { next: first_frame(FIRST_FILE), end: self.log().written(), checked_bytes: 0 }
    }

    /// Checks one step's worth. Returns whether the pass is complete. Waits for the disk.
    ///
    /// Damage that it finds does not stop the engine: every read verifies what it returns, so the
    /// undamaged rest can be served until the node can be healed.
    pub fn scrub_step(&self, scrub: &mut Scrub) -> Result<bool> {
        let (log, files) = (self.log(), self.log().protector.files());
        let wanted = |file: FileNumber| (scrub.next.file()..=scrub.end.file()).contains(&file);
        let Some(info) = files.iter().find(|info| wanted(info.file) && info.state != FileState::Condemned)
        else {
            return Ok(true);
        };
        let from = scrub.next.max(first_frame(info.file));
        let end = if info.file == scrub.end.file() { scrub.end.offset() } else { info.bytes as u32 };
        scrub.next = first_frame(info.file.next());
        if let Some(_guard) = log.protector.protect_files(FileHolder::Scrub, [info.file].into(), None) {
            let reached = check_frames(log.files(), from, end, STEP_BYTES);
            let reached = reached.map_err(|fault| match fault {
                Fault::Io { action: "read", cause, .. } => {
                    log.files().damage(from, format!("it cannot be read: {cause}"))
                }
                other => other,
            })?;
            scrub.checked_bytes += reached.0 - from.0;
            if reached.offset() < end {
                scrub.next = reached;
            }
        }
        Ok(false)
    }
}
