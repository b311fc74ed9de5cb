//! The places where reads have met damage, and the one way to change bytes that the log has already written.
//!
//! Damage is not a failure of the disk: the rest of the log is as good as before, and every read verifies what
//! it returns. So a read that meets damage fails alone, and notes the place for whoever repairs the log.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use matchpoint_vlsn::{FileNumber, Lsn};
use parking_lot::Mutex;

use super::Log;
use super::protector::FileHolder;
use crate::common::fault::{Fault, Result};
use crate::disk::Access;

/// Places beyond this many are not noted. A later read or scrub finds them again.
const MAX_PLACES: usize = 1024;

/// A place at which a read did not find what was logged.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// Where the read began: at a frame, at a record inside one, or at offset 0 for a file's header.
    pub lsn: Lsn,
    pub fault: Fault,
}

#[derive(Default)]
pub(crate) struct DamageList {
    places: Mutex<BTreeMap<Lsn, Fault>>,
    listener: OnceLock<Box<dyn Fn() + Send + Sync>>,
    patches: AtomicU64,
    /// How many gaps of each file have been filled.
    pub fills: Mutex<BTreeMap<FileNumber, u64>>,
}

impl DamageList {
    /// Has `listener` called for each new place. Only the first listener counts.
    pub fn listen(&self, listener: Box<dyn Fn() + Send + Sync>) {
        _ = self.listener.set(listener);
    }

    pub fn list(&self) -> Vec<Damage> {
        self.places.lock().iter().map(|(&lsn, fault)| Damage { lsn, fault: fault.clone() }).collect()
    }

    pub fn forget(&self, lsn: Lsn) {
        self.places.lock().remove(&lsn);
    }

    fn note(&self, lsn: Lsn, fault: &Fault) {
        let mut places = self.places.lock();
        if places.len() >= MAX_PLACES || places.contains_key(&lsn) {
            return;
        }
        places.insert(lsn, fault.clone());
        drop(places);
        if let Some(listener) = self.listener.get() {
            listener();
        }
    }
}

impl Log {
    /// Notes that the bytes at `lsn` are not what was logged. The engine stops only if the caller passes the
    /// result through [`fail_stop`](Self::fail_stop).
    pub fn damaged(&self, lsn: Lsn, what: impl ToString) -> Fault {
        let fault = self.files.damage(lsn, what);
        self.damage.note(lsn, &fault);
        fault
    }

    /// Adds `fault` to the list if it is damage in a log file. Returns whether it is.
    pub fn note_damage(&self, fault: &Fault) -> bool {
        self.files.place_of(fault).inspect(|&lsn| self.damage.note(lsn, fault)).is_some()
    }

    /// As [`fail_stop`](Self::fail_stop), for work that changes nothing: damage that it meets is only noted.
    pub fn reading<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.fail_stop(|| match work() {
            Err(fault) if !self.note_damage(&fault) || crate::planted!(StopOnDamage) => Err(fault),
            result => Ok(result),
        })?
    }

    /// Writes `bytes` over what the log holds at `lsn`, and syncs. The caller has verified them. Does nothing
    /// if the file has been given up.
    pub fn patch(&self, lsn: Lsn, bytes: &[u8]) -> Result<()> {
        assert!(lsn.plus(bytes.len()) <= self.written(), "only written bytes are patched");
        let Some(_guard) = self.protector.protect_files(FileHolder::Scrub, [lsn.file()].into(), None) else {
            return Ok(());
        };
        let file = self.reading(|| self.files.open_file(lsn.file(), Access::Write))?;
        // A failure must be on record before the writer next syncs, because the two may share a file. A patch
        // may also raise the durable point.
        let _writer = self.writer.lock();
        let _durable_point = self.durable_point.lock();
        self.fail_stop_unless_full(|| file.patch(lsn.offset(), bytes))?;
        self.damage.patches.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// How often the log has been patched since it was opened.
    pub fn patches(&self) -> u64 {
        self.damage.patches.load(Ordering::Acquire)
    }

    /// Writes a file's header again if it is damaged. Fails if the file is missing.
    pub fn repair_file_header(&self, number: FileNumber) -> Result<()> {
        let Some(_guard) = self.protector.protect_files(FileHolder::Scrub, [number].into(), None) else {
            return Ok(());
        };
        let files = self.protector.files();
        let previous = files.iter().find(|info| info.file.next() == number);
        let previous_size = previous.map_or(0, |info| info.bytes as u32);
        let _writer = self.writer.lock();
        let _durable_point = self.durable_point.lock();
        self.reading(|| match self.files.repair_header(number, self.salt, previous_size) {
            // A volume that copies on write needs room even for this. The caller tries again.
            Err(fault) if fault.is_volume_full() => Ok(Err(fault)),
            repaired => repaired.map(|_| Ok(())),
        })?
    }
}
