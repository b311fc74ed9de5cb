//! Keeps the log within its disk: what to checkpoint, sweep, purge and delete, and when.
//!
//! Space is freed in this order: files that nobody protects are deleted; the head of the VLSN index
//! is truncated; the cleaner works harder; the feeder, transfer or scan that holds most is dropped.
//! Only then are writes refused.

mod backoff;
mod capacity;
mod cleaner;
mod report;
mod scheduler;
mod victims;

use std::sync::Arc;

use matchpoint_vlsn::{EntryId, FileNumber, Vlsn};

use self::backoff::Backoff;
pub(crate) use self::capacity::Gauge;
use self::capacity::Limits;
pub use self::capacity::{Fit, Headroom};
use self::cleaner::CleanerRun;
pub use self::cleaner::CleanerSummary;
pub use self::report::{FileSpace, Space};
use crate::apply::applier::Applied;
use crate::common::fault::{Fault, Result};
use crate::datadir::directory::SET_ASIDE;
use crate::disk::DiskPath;
use crate::engine::{Engine, Entries};
use crate::log::protector::{EntriesGuard, FileHolder, FileInfo, FileState, Protector};
use crate::read::revision_index::{RevisionIndex, Sample};
use crate::read::view::View;

/// One call deletes no more files than this, so that it stays a short step.
const MAX_DELETES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Call [`Engine::checkpoint_step`] until it is complete.
    Checkpoint,
    /// Call [`Engine::cleaner_step`] some times.
    Sweep,
}

/// What [`Engine::maintain`] did, and what it asks for.
#[derive(Debug, Default)]
pub struct MaintenanceReport {
    pub work: Option<Work>,
    /// The log should be purged through this entry. It is applied, and no feeder wants it.
    pub purge: Option<EntryId>,
    pub deleted: Vec<FileNumber>,
    /// A holder that was told to let go, with how much it held.
    pub revoked: Option<(FileHolder, u64)>,
    /// Whether the files that were set aside have been deleted to make room.
    pub dropped_set_aside: bool,
    /// A failure that does no harm. It is tried again.
    pub trouble: Option<Fault>,
}

pub(crate) struct Schedule {
    /// Advances only once a purge is durable.
    index: (EntriesGuard, Vlsn),
    /// Advances only once the compressor has caught up, since until then old versions look live.
    history: (EntriesGuard, Vlsn),
    run: Option<CleanerRun>,
    backoff: Backoff,
    /// A thorough pass is under way over the files before this one.
    thorough_before: Option<FileNumber>,
    /// The last applied entry at the previous call.
    last_applied: Option<EntryId>,
    /// What the previous call asked for.
    last_work: Option<Work>,
}

impl Schedule {
    pub fn new(protector: &Arc<Protector>, first: Vlsn, first_of_history: Vlsn) -> Self {
        let guard = |holder, from| (protector.protect_entries(holder, from, None), from);
        let (index, history) =
            (guard(FileHolder::Index, first), guard(FileHolder::History, first_of_history));
        Self {
            index,
            history,
            run: None,
            backoff: Backoff::default(),
            thorough_before: None,
            last_applied: None,
            last_work: None,
        }
    }

    fn start_history_at(&mut self, first: Vlsn) {
        self.history.1 = self.history.1.max(first);
        self.history.0.advance(self.history.1);
    }

    fn is_history(&self, info: &FileInfo) -> bool {
        info.last_vlsn >= Some(self.history.1)
    }

    /// Whether nothing but a replica or a reader can have a use for the file.
    fn is_obsolete(&self, info: &FileInfo) -> bool {
        info.state != FileState::Active && !self.is_history(info)
    }
}

impl Engine {
    /// Measures the disk, deletes what can go, and says what to do next. Call it often. Every member
    /// is known to hold the entries up to `held_by_all`. Waits for the disk.
    #[doc(hidden)]
    pub fn maintain(&self, held_by_all: Option<Vlsn>) -> Result<MaintenanceReport> {
        let (schedule, log) = (&mut *self.schedule.lock(), self.log());
        let mut report = MaintenanceReport::default();
        log.fail_stop(|| self.delete_files(schedule, &mut report))?;
        let limits = log.fail_stop(|| self.measure(&mut report))?;

        let files = log.protector.files();
        self.end_empty_history(&files)?;
        let view = self.view();
        if schedule.run.is_none() && view.compressed >= view.applied.horizon {
            schedule.start_history_at(view.revisions.first_vlsn());
        }
        let is_quiet =
            std::mem::replace(&mut schedule.last_applied, view.applied.entry) == view.applied.entry;
        report.purge = self.purge_target(schedule, &files, &limits, held_by_all);
        let is_clean;
        (report.work, is_clean) = self.next_work(schedule, (&view, &files), &limits, is_quiet)?;
        schedule.last_work = report.work;
        let is_deleting = report.purge.is_some() || !report.deleted.is_empty();
        let is_idle = report.work.is_none() && is_clean && !is_deleting;
        if schedule.thorough_before.take_if(|_| is_clean && !is_deleting).is_some() {
            // Its rounds counted as pressed, and real pressure is yet to have its turn.
            schedule.backoff = Backoff::default();
        }
        if limits.is_critical() && !is_deleting {
            report.revoked = log.protector.revoke_largest(|info| schedule.is_obsolete(info));
        }

        let horizon = wanted_horizon(schedule, &view, &files, limits.history_bytes());
        let is_settled = is_idle && !files.iter().any(|info| schedule.is_obsolete(info));
        let state = (view.applied.horizon, files[files.len() - 1].file);
        self.gauge.lock().conclude(horizon, is_settled.then_some(state));
        Ok(report)
    }

    /// With no revision after the horizon, the tree has all that a watch can ask for. Otherwise the file of
    /// the last revision would stay for as long as no other came, and so would every lease renewal after it.
    fn end_empty_history(&self, files: &[FileInfo]) -> Result<()> {
        self.with_applier(|applier| {
            let Applied { entry, revision, horizon, time_ms, .. } = applier.applied;
            let (first, vlsn) = (applier.revisions.first_vlsn(), Vlsn::after(entry.map(|id| id.vlsn)));
            let holds_full_file = files.iter().rev().skip(1).any(|info| info.last_vlsn >= Some(first));
            if revision <= horizon.max(1) && first < vlsn && holds_full_file {
                applier.revisions = RevisionIndex::starting_at(Sample { vlsn, revision, time_ms }).into();
                self.publish(applier);
            }
            Ok(())
        })
    }

    fn delete_files(&self, schedule: &mut Schedule, report: &mut MaintenanceReport) -> Result<()> {
        let log = self.log();
        let first = self.entries.lock().index.first();
        if first > schedule.index.1 {
            if !crate::planted!(DeleteBeforePurgeIsDurable) {
                log.sync_through(log.end())?;
            }
            schedule.index.0.advance(first);
            schedule.index.1 = first;
        }
        for file in log.protector.condemn() {
            match log.files().remove(file) {
                Ok(()) => {
                    log.protector.forget(file);
                    report.deleted.push(file);
                }
                Err(fault) => report.trouble = Some(fault),
            }
            if report.deleted.len() >= MAX_DELETES {
                break;
            }
        }
        Ok(())
    }

    /// Returns the new measurement. Waits for the disk.
    pub(crate) fn remeasure(&self) -> Result<Gauge> {
        let (log, mut measured) = (self.log(), Gauge::default());
        measured.measure(&**log.files().disk(), &self.config, log.protector.total_bytes())?;
        log.set_file_bytes(measured.file_bytes(&self.config));
        self.gauge.lock().take_measurement(&measured);
        Ok(measured)
    }

    fn measure(&self, report: &mut MaintenanceReport) -> Result<Limits> {
        let laid = self.remeasure()?.lay_ballast(&**self.log().files().disk());
        report.trouble = laid.err().or(report.trouble.take());
        let limits = self.limits();
        if limits.is_under_pressure() {
            report.dropped_set_aside = self.drop_set_aside()?;
        }
        Ok(limits)
    }

    /// Deletes the files of the node's damaged predecessor. Returns whether there were any.
    pub(crate) fn drop_set_aside(&self) -> Result<bool> {
        let disk_path = DiskPath { disk: &**self.log().files().disk(), path: SET_ASIDE };
        let exists = disk_path.exists()?;
        disk_path.remove().map(|()| exists)
    }

    /// The last entry, up to `held_by_all`, that neither history, recovery nor a feeder needs.
    pub fn purge_limit(&self, held_by_all: Option<Vlsn>) -> Option<EntryId> {
        let entries = self.entries.lock();
        let last = Vlsn(self.first_kept(&entries).0.checked_sub(1)?);
        entries.index.terms.id_of(last.min(held_by_all?))
    }

    fn first_kept(&self, entries: &Entries) -> Vlsn {
        self.log().protector.first_wanted().unwrap_or(Vlsn(0)).min(entries.first_saved)
    }

    /// Spent files go as soon as every member holds their entries, and before that if they take too much.
    fn purge_target(
        &self,
        schedule: &Schedule,
        files: &[FileInfo],
        limits: &Limits,
        held_by_all: Option<Vlsn>,
    ) -> Option<EntryId> {
        let obsolete = || {
            files.iter().filter(|info| schedule.is_obsolete(info) && info.last_vlsn >= Some(schedule.index.1))
        };
        let allowed_bytes = limits.reserved_bytes().min(self.config.max_reserved_bytes);
        let mut kept_bytes: u64 = obsolete().map(|info| info.bytes).sum();
        let entries = self.entries.lock();
        let first_kept = self.first_kept(&entries);
        let goes = |info: &&FileInfo| {
            let is_excess = kept_bytes > allowed_bytes;
            kept_bytes -= info.bytes;
            info.last_vlsn < Some(first_kept) && (is_excess || info.last_vlsn <= held_by_all)
        };
        let last = obsolete().take_while(goes).filter_map(|info| info.last_vlsn).max()?;
        entries.index.terms.id_of(last)
    }
}

/// Where the horizon has to be for history to fit. Past its budget it is halved, so that it is cut
/// seldom and by much.
fn wanted_horizon(schedule: &Schedule, view: &View, files: &[FileInfo], budget_bytes: u64) -> u64 {
    let first = Some(view.revisions.first_vlsn().max(schedule.history.1));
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
