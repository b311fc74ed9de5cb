//! Functions under the names that an earlier release exported. Each only forwards.

use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn, Vlsn};

use super::Engine;
use crate::common::fault::{Fault, Result};
use crate::datadir::directory::DataDirectory;
use crate::datadir::identity::{Identity, Seed};
use crate::disk::Disk;
use crate::log::nonblocking::cache_only;
use crate::read::history::HistoryPosition;
use crate::read::view::View;
use crate::snapshot::{FilePrefix, Incoming};
use crate::space::{CleanerSummary, Headroom, MaintenanceReport};

pub fn glance<T>(steps: usize, read: impl FnOnce() -> T) -> Option<T> {
    cache_only(steps, read).ok()
}

impl Engine {
    #[doc(hidden)]
    pub fn mark(&self) -> Result<()> {
        self.write_commit_marker()
    }

    #[doc(hidden)]
    pub fn mark_is_due(&self) -> bool {
        self.is_commit_marker_due()
    }

    #[doc(hidden)]
    pub fn mend_manifest(&self) -> Result<Option<Fault>> {
        self.repair_manifest()
    }

    #[doc(hidden)]
    pub fn room(&self) -> Headroom {
        self.headroom()
    }

    #[doc(hidden)]
    pub fn sow(
        disk: Arc<dyn Disk>,
        salt: u32,
        source: &View,
        progress: impl FnMut(u64),
    ) -> Result<(Seed, u64)> {
        Self::create_from_backup(disk, salt, source, progress)
    }

    #[doc(hidden)]
    pub fn sweep_step(&self) -> Result<Option<CleanerSummary>> {
        self.cleaner_step()
    }

    #[doc(hidden)]
    pub fn tend(&self, held_by_all: Option<Vlsn>) -> Result<MaintenanceReport> {
        self.maintain(held_by_all)
    }

    #[doc(hidden)]
    pub fn try_disk(&self) -> Result<Lsn> {
        self.probe_disk()
    }
}

impl DataDirectory {
    #[doc(hidden)]
    pub fn hand_down(&self, identity: &Identity, successor: &Identity) -> Result<String> {
        self.set_aside_with_successor(identity, successor)
    }

    #[doc(hidden)]
    pub fn mend(&mut self, identity: &Identity) -> Result<Option<Fault>> {
        self.repair_identity(identity)
    }
}

impl Incoming {
    #[doc(hidden)]
    pub fn held(&self, file: FileNumber) -> Result<FilePrefix> {
        self.prefix_of(file)
    }
}

impl View {
    #[doc(hidden)]
    pub fn end_place(&self) -> HistoryPosition {
        self.end_position()
    }

    #[doc(hidden)]
    pub fn place_of(&self, revision: u64) -> Option<HistoryPosition> {
        self.position_of(revision)
    }
}
