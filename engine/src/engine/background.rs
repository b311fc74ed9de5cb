//! The engine's background work. The engine starts no threads, so its owner calls these, one short step at a
//! time.

use std::sync::atomic::Ordering;

use matchpoint_vlsn::{EntryId, Vlsn};

use crate::common::fault::{Fault, Result, unless_full};
use crate::common::format_version::{TALLIES_VERSION, TOMBSTONES_VERSION};
use crate::engine::Engine;
use crate::inspect::inspection::check_tree;
use crate::inspect::scrub::Scrub;
use crate::log::protector::{FileHolder, RevokeCallback};
use crate::snapshot::{Incoming, Listing, Snapshot, discard_incoming};
use crate::space::{CleanerSummary, Fit, Headroom, MaintenanceReport, Space};
use crate::tree::Backfill;

/// Checkpoints.
impl Engine {
    /// Starts or continues a checkpoint. Returns whether it is complete. Waits for the disk.
    pub fn checkpoint_step(&self) -> Result<bool> {
        self.space.checkpoint_step()
    }

    /// Takes a whole checkpoint of everything applied so far. Waits for the disk.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpointer.lock().take_whole().map(drop)
    }

    /// Takes a last checkpoint, so that the next start replays nothing, unless the volume is too full.
    pub fn close(&self) -> Result<()> {
        if self.space.capacity.limits().allows_checkpoint() {
            unless_full(self.checkpoint())?;
            self.write_commit_marker()?;
        }
        Ok(())
    }
}

/// Newer formats. A log moves to one for good: no earlier release can read it, or a copy of it, from then on.
impl Engine {
    /// Moves to format version 6, in which a branch has a tally of the keys under each child. Waits for the disk.
    #[doc(hidden)]
    pub fn begin_tallies(&self) -> Result<()> {
        self.raise_format(TALLIES_VERSION)
    }

    /// Moves to format version 7, in which a large delete leaves a tombstone. Waits for the disk.
    #[doc(hidden)]
    pub fn begin_tombstones(&self) -> Result<()> {
        self.raise_format(TOMBSTONES_VERSION)
    }

    fn raise_format(&self, version: u32) -> Result<()> {
        if self.nodes.version() >= version {
            return Ok(());
        }
        let _no_checkpoint = self.checkpointer.lock();
        self.state_machine.with_applier(|applier| match self.nodes.raise_version(version) {
            Err(fault) if !fault.is_volume_full() => Err(fault),
            raised => {
                self.space.allow_tombstones_if_roomy(applier);
                Ok(raised)
            }
        })?
    }

    /// Whether the log has moved to format version 7.
    #[doc(hidden)]
    pub fn may_have_tombstones(&self) -> bool {
        self.nodes.has_tombstones()
    }

    /// How many ranges of keys are deleted, but still lack their deletions in the tree.
    #[doc(hidden)]
    pub fn tombstones(&self) -> usize {
        self.view().tombstones.iter().count()
    }

    /// Whether every node is known to have its tally, so that [`backfill_step`](Self::backfill_step) is done.
    #[doc(hidden)]
    pub fn is_backfilled(&self) -> bool {
        self.is_backfilled.load(Ordering::Relaxed)
    }

    /// Adds the tallies of a few leaves that were logged without. Returns false if there are none, or if the disk
    /// has no room to spare. Waits for the disk.
    #[doc(hidden)]
    pub fn backfill_step(&self) -> Result<bool> {
        let limits = self.space.capacity.limits();
        let has_room = limits.allows_checkpoint() && !limits.lives_on_ballast();
        if !self.nodes.has_tallies() || !has_room {
            return Ok(false);
        }
        let Some(backfill) = self.log.reading(|| Backfill::next(self.view().tree()?))? else {
            self.is_backfilled.store(true, Ordering::Relaxed);
            return Ok(false);
        };
        self.state_machine.change_slots(|applier| applier.tree.backfill(&backfill))?;
        Ok(true)
    }
}

/// Disk space.
impl Engine {
    /// Measures the disk, deletes the files that can go, and says what to do next. Call it often. Every
    /// member is known to hold the entries up to `held_by_all`. Waits for the disk.
    #[doc(hidden)]
    pub fn maintain(&self, held_by_all: Option<Vlsn>) -> Result<MaintenanceReport> {
        self.space.maintain(held_by_all)
    }

    /// Continues the cleaner run that [`maintain`](Self::maintain) began, and works tombstones off. Returns
    /// what the run did, once it is complete. Waits for the disk.
    #[doc(hidden)]
    pub fn cleaner_step(&self) -> Result<Option<CleanerSummary>> {
        self.space.cleaner_step()
    }

    /// Works some tombstones off, ahead of the cleaner. Returns false if there are none, or the disk has no room for
    /// that. Waits for the disk.
    #[doc(hidden)]
    pub fn work_off_step(&self) -> Result<bool> {
        self.space.work_off_step()
    }

    /// Has the compressor leave the versions that `revision` and later ones see, even behind the horizon. So
    /// a watch that has almost caught up survives a compaction. The caller must move the revision on
    /// steadily.
    pub fn keep_versions_from(&self, revision: u64) {
        self.space.keep_versions_from(revision);
    }

    /// Has [`maintain`](Self::maintain) clean all that is in the log now, as hard as on a full disk. Waits
    /// for the disk.
    pub fn begin_thorough_pass(&self) -> Result<()> {
        self.space.begin_thorough_pass()
    }

    /// May wait for a step of the cleaner, and so for the disk.
    pub fn is_in_thorough_pass(&self) -> bool {
        self.space.is_in_thorough_pass()
    }

    /// The last entry, up to `held_by_all`, that neither history, recovery nor a feeder needs.
    pub fn purge_limit(&self, held_by_all: Option<Vlsn>) -> Option<EntryId> {
        self.space.purge_limit(held_by_all)
    }

    /// How much more this node can take, as of the last [`maintain`](Self::maintain).
    #[doc(hidden)]
    pub fn headroom(&self) -> Headroom {
        self.space.capacity.headroom()
    }

    /// Whether entries of this size fit. Those that only delete may pass the cap, as the cleaner may.
    pub fn fit(&self, bytes: u64) -> Fit {
        self.space.capacity.fit(bytes)
    }

    /// What each file holds, and who keeps it. May wait for the disk.
    pub fn space(&self) -> Result<Space> {
        self.space.usage()
    }
}

/// Backups and network restores.
impl Engine {
    /// Takes a checkpoint, and protects its files and those of its history for `holder`. `revoke` is called
    /// if the disk runs short. `None` if nothing has been applied, or the volume has no space for the
    /// checkpoint. Waits for the disk.
    pub fn snapshot(&self, holder: FileHolder, revoke: RevokeCallback) -> Result<Option<Snapshot>> {
        let mut checkpoints = self.checkpointer.lock();
        if !self.space.capacity.limits().allows_checkpoint() {
            return Ok(None);
        }
        let piece_bytes = self.config.checkpoint_step_bytes;
        let taken = Snapshot::take(&self.nodes, &self.entries, &mut checkpoints, holder, revoke, piece_bytes);
        Ok(unless_full(taken)?.flatten())
    }

    /// Starts a network restore beside this log. If it finishes, the next [`open`](Self::open) swaps it in.
    /// If there is no space for both, the error says whether the snapshot would fit alone. Waits for the
    /// disk.
    pub fn receive(&self, listing: Listing) -> Result<Result<Incoming, Fit>> {
        Incoming::for_restore(self.log.files().disk().clone(), &self.space.capacity, listing)
    }

    /// Deletes the files of a restore that is no longer needed. Waits for the disk.
    pub fn abandon_restore(&self) -> Result<()> {
        discard_incoming(&**self.log.files().disk())
    }
}

/// Looking for damage.
impl Engine {
    /// Starts a pass over the files that are written so far.
    pub fn start_scrub(&self) -> Scrub {
        Scrub::start(&self.log)
    }

    /// Checks one step's worth. Returns whether the pass is complete. Waits for the disk.
    ///
    /// Damage that it finds does not stop the engine. Every read verifies what it returns, so the undamaged
    /// rest can be served until the node is repaired.
    pub fn scrub_step(&self, scrub: &mut Scrub) -> Result<bool> {
        scrub.step(&self.log)
    }

    /// Writes the manifest again from memory if it is damaged, and returns the damage. Waits for the disk.
    #[doc(hidden)]
    pub fn repair_manifest(&self) -> Result<Option<Fault>> {
        self.log.fail_stop_unless_full(|| self.log.files().repair_manifest())
    }

    /// Reads the whole tree with its records, and compares the utilization counts with a recount. Waits for
    /// the disk.
    pub fn verify_tree(&self) -> Result<()> {
        let (view, counted) = self
            .state_machine
            .with_applier(|applier| Ok((applier.view(), applier.tree.utilization().clone())))?;
        check_tree(&view, &counted, &mut |_| {})
    }
}
