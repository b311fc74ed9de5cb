//! How long the log keeps entries whose files the tree no longer needs.
//!
//! Two things hold such entries. The VLSN index keeps them for replicas that lag, until they are purged.
//! History keeps them for watches, until the horizon passes them. Each has a guard with the protector.

use std::sync::Arc;

use matchpoint_vlsn::Vlsn;

use crate::common::fault::Result;
use crate::log::Log;
use crate::log::protector::{EntriesGuard, FileHolder, FileInfo, FileState, Protector};
use crate::read::view::View;

/// A guard on the entries from `first` on.
struct Kept {
    guard: EntriesGuard,
    first: Vlsn,
}

impl Kept {
    fn new(protector: &Arc<Protector>, holder: FileHolder, first: Vlsn) -> Self {
        Self { guard: protector.protect_entries(holder, first, None), first }
    }

    fn advance(&mut self, first: Vlsn) {
        self.first = self.first.max(first);
        self.guard.advance(self.first);
    }

    fn covers(&self, info: &FileInfo) -> bool {
        info.last_vlsn >= Some(self.first)
    }
}

pub(super) struct Retention {
    /// Advances only once a purge is durable. Otherwise recovery could look for a file that has been deleted.
    index: Kept,
    /// Advances only once the compressor has caught up, since until then old versions look live.
    history: Kept,
}

impl Retention {
    pub fn new(protector: &Arc<Protector>, first: Vlsn, first_of_history: Vlsn) -> Self {
        Self {
            index: Kept::new(protector, FileHolder::Index, first),
            history: Kept::new(protector, FileHolder::History, first_of_history),
        }
    }

    /// Lets go of the purged entries before `first`, once their purge is durable. Waits for the disk.
    pub fn start_index_at(&mut self, log: &Log, first: Vlsn) -> Result<()> {
        if first > self.index.first {
            if !crate::planted!(DeleteBeforePurgeIsDurable) {
                log.sync_through(log.end())?;
            }
            self.index.advance(first);
        }
        Ok(())
    }

    pub fn start_history_at(&mut self, first: Vlsn) {
        self.history.advance(first);
    }

    pub fn is_history(&self, info: &FileInfo) -> bool {
        self.history.covers(info)
    }

    /// Whether nothing but a replica or a reader can have a use for the file.
    pub fn is_obsolete(&self, info: &FileInfo) -> bool {
        info.state != FileState::Active && !self.is_history(info)
    }

    /// The last entry to purge, which is before `first_needed`. An obsolete file goes as soon as every member
    /// holds its entries. It goes earlier if the obsolete files take more than `allowed_bytes`.
    pub fn last_to_purge(
        &self,
        files: &[FileInfo],
        allowed_bytes: u64,
        first_needed: Vlsn,
        held_by_all: Option<Vlsn>,
    ) -> Option<Vlsn> {
        let obsolete = || files.iter().filter(|info| self.is_obsolete(info) && self.index.covers(info));
        let mut kept_bytes: u64 = obsolete().map(|info| info.bytes).sum();
        let mut last = None;
        for info in obsolete() {
            let may_go = kept_bytes > allowed_bytes || info.last_vlsn <= held_by_all;
            if !may_go || info.last_vlsn >= Some(first_needed) {
                break;
            }
            kept_bytes -= info.bytes;
            last = last.max(info.last_vlsn);
        }
        last
    }

    /// Where the horizon has to be for history to fit `budget_bytes`, or 0 if it fits now. History that is
    /// over its budget is cut to half of it, so that it is cut seldom.
    pub fn wanted_horizon(&self, view: &View, files: &[FileInfo], budget_bytes: u64) -> u64 {
        let first = Some(view.revisions.first_vlsn().max(self.history.first));
        let history = || files.iter().rev().filter(|info| info.last_vlsn >= first);
        if history().map(|info| info.bytes).sum::<u64>() <= budget_bytes {
            return 0;
        }
        let mut kept_bytes = 0;
        let newest_excess = history().find(|info| {
            kept_bytes += info.bytes;
            kept_bytes > budget_bytes / 2
        });
        let horizon = newest_excess.and_then(|info| view.revisions.horizon_after(info.last_vlsn?));
        horizon.unwrap_or(u64::MAX).min(view.applied.revision)
    }
}
