//! Keeps the log within its disk: what to checkpoint, clean, purge and delete, and when.
//!
//! As the disk fills, space is freed in this order:
//!
//! 1. Files that nobody protects are deleted.
//! 2. Entries that are kept only for an absent replica are purged.
//! 3. The cleaner takes fuller files than it usually would.
//! 4. The feeder, transfer or scan that holds the most is told to let go.
//!
//! Only then are writes refused.
//!
//! | File | What it holds |
//! |---|---|
//! | this one | [`SpaceManager`], and one call of maintenance |
//! | `capacity` | Keeps the disk measured, and derives every threshold |
//! | `volume` | How the volume is divided, and how large the ballast should be |
//! | `estimate` | How much a batch or a checkpoint will make the tree log |
//! | `scheduler` | Whether a checkpoint or a cleaner run is due |
//! | `victims` | Which files a run cleans |
//! | `cleaner` | A run: drops old versions, and copies live data out of those files |
//! | `work_off` | Adds the deletions that tombstones stand for |
//! | `backoff` | Rests the cleaner when it gains nothing |
//! | `retention` | Which entries to purge, and how much history fits |
//! | `report` | What each file is kept for |

mod backoff;
mod capacity;
mod cleaner;
mod estimate;
mod report;
mod retention;
mod scheduler;
mod victims;
mod volume;
mod work_off;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Vlsn};
use parking_lot::Mutex;

use self::backoff::Backoff;
pub(crate) use self::capacity::Capacity;
pub use self::capacity::{Fit, Headroom};
use self::capacity::{Limits, Outlook, Settled};
use self::cleaner::CleanerRun;
pub use self::cleaner::CleanerSummary;
pub use self::report::{FileSpace, Space};
use self::retention::Retention;
use self::scheduler::NextWork;
pub(crate) use self::volume::Measurement;
use crate::apply::applier::Applier;
use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::{CheckpointLock, Checkpointer};
use crate::common::config::Config;
use crate::common::fault::{Fault, Result, unless_full};
use crate::disk::DiskPath;
use crate::entries::entry_log::EntryLog;
use crate::log::protector::{FileHolder, FileInfo};
use crate::log::{LOG, Log};
use crate::read::applied::Applied;
use crate::read::revision_index::{RevisionIndex, Sample};

/// One call deletes no more files than this, so that it stays a short step.
const MAX_DELETES: usize = 4;
/// A thorough pass leaves the newest file open if it holds less than this.
const MIN_CLOSED_BYTES: u32 = 64 << 10;

/// The background work that is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Call [`Engine::checkpoint_step`](crate::Engine::checkpoint_step) until it is complete.
    Checkpoint,
    /// A cleaner run is under way, or there are tombstones to work off. Call
    /// [`Engine::cleaner_step`](crate::Engine::cleaner_step) some times.
    Sweep,
}

/// What [`Engine::maintain`](crate::Engine::maintain) did, and what it asks for.
#[derive(Debug, Default)]
pub struct MaintenanceReport {
    pub work: Option<Work>,
    /// The log should be purged through this entry. It is applied, and no feeder wants it.
    pub purge: Option<EntryId>,
    pub deleted: Vec<FileNumber>,
    /// A holder that was told to let go, with how much it held.
    pub revoked: Option<(FileHolder, u64)>,
    /// Whether the files that were set aside have been deleted to make space.
    pub dropped_set_aside: bool,
    /// A failure to delete a file or to resize the ballast. It does not stop the engine, and the next call
    /// tries again.
    pub trouble: Option<Fault>,
}

pub(crate) struct SpaceManager {
    log: Arc<Log>,
    entries: Arc<EntryLog>,
    state_machine: Arc<StateMachine>,
    checkpointer: Arc<Checkpointer>,
    config: Config,
    pub capacity: Capacity,
    /// Held through each call of `maintain` and each step of the cleaner.
    schedule: Mutex<Schedule>,
    /// The compressor leaves the versions that this revision sees.
    watched_revision: AtomicU64,
    /// What the cleaner could free, as of the last `maintain`.
    backlog_bytes: AtomicU64,
}

/// What one call of [`SpaceManager::maintain`] leaves for the next.
struct Schedule {
    retention: Retention,
    run: Option<CleanerRun>,
    backoff: Backoff,
    /// A thorough pass is under way over the files before this one.
    thorough_before: Option<FileNumber>,
    /// The last applied entry at the previous call.
    last_applied: Option<EntryId>,
    /// What the previous call asked for.
    last_work: Option<Work>,
}

impl SpaceManager {
    pub fn new(
        log: Arc<Log>,
        entries: Arc<EntryLog>,
        state_machine: Arc<StateMachine>,
        checkpointer: Arc<Checkpointer>,
        config: Config,
        measurement: Measurement,
    ) -> Self {
        let first = entries.index().first();
        let first_of_history = state_machine.view().revisions.first_vlsn();
        let schedule = Schedule {
            retention: Retention::new(&log.protector, first, first_of_history),
            run: None,
            backoff: Backoff::default(),
            thorough_before: None,
            last_applied: None,
            last_work: None,
        };
        Self {
            capacity: Capacity::new(log.clone(), state_machine.clone(), config.clone(), measurement),
            log,
            entries,
            state_machine,
            checkpointer,
            config,
            schedule: Mutex::new(schedule),
            watched_revision: u64::MAX.into(),
            backlog_bytes: 0.into(),
        }
    }

    pub fn maintain(&self, held_by_all: Option<Vlsn>) -> Result<MaintenanceReport> {
        let schedule = &mut *self.schedule.lock();
        let mut report = MaintenanceReport::default();
        if self.log.is_stalled() {
            self.log.write()?;
        }
        self.log.fail_stop(|| self.delete_files(&mut schedule.retention, &mut report))?;
        let limits = self.log.fail_stop(|| self.measure(&mut report))?;

        let files = self.log.protector.files();
        self.state_machine.with_applier(|applier| {
            self.end_empty_history(applier, &files);
            self.allow_tombstones_if_roomy(applier);
            Ok(())
        })?;
        let view = self.state_machine.view();
        if schedule.run.is_none() && view.compressed >= view.applied.horizon {
            schedule.retention.start_history_at(view.revisions.first_vlsn());
        }
        let allowed_bytes = limits.reserved_bytes().min(self.config.max_reserved_bytes);
        report.purge = self.entries.choose_purge(|first_needed| {
            schedule.retention.last_to_purge(&files, allowed_bytes, first_needed, held_by_all)
        });

        let NextWork { work, is_clean } = self.next_work(schedule, &view, &files, &limits)?;
        schedule.last_work = work;
        let can_work_off = !view.tombstones.is_empty() && limits.room_bytes() > 0;
        let (work, is_clean) = (work.or(can_work_off.then_some(Work::Sweep)), is_clean && !can_work_off);
        report.work = work;
        let is_deleting = report.purge.is_some() || !report.deleted.is_empty();
        if schedule.thorough_before.is_some() && is_clean && !is_deleting {
            schedule.thorough_before = None;
            // The pass counted as pressure. Real pressure must still be able to wake the cleaner.
            schedule.backoff = Backoff::default();
        }
        let retention = &schedule.retention;
        if limits.is_critical() && !is_deleting {
            report.revoked = self.log.protector.revoke_largest(|info| retention.is_obsolete(info));
        }

        let is_idle = work.is_none() && is_clean && !is_deleting;
        let is_settled = is_idle && !files.iter().any(|info| retention.is_obsolete(info));
        let now = Settled { horizon: view.applied.horizon, newest_file: files[files.len() - 1].file };
        self.capacity.set_outlook(Outlook {
            wanted_horizon: retention.wanted_horizon(&view, &files, limits.history_bytes()),
            settled: is_settled.then_some(now),
        });
        Ok(report)
    }

    fn delete_files(&self, retention: &mut Retention, report: &mut MaintenanceReport) -> Result<()> {
        let first = self.entries.index().first();
        unless_full(retention.start_index_at(&self.log, first))?;
        let keeps_files = self.capacity.limits().keeps_freed_files();
        for file in self.log.protector.condemn() {
            let files = self.log.files();
            let freed = match keeps_files.then(|| files.keep_as_ballast(file)) {
                Some(Ok(())) => Ok(files.sync_directory()?),
                Some(Err(fault)) => {
                    report.trouble =
                        Some(fault).filter(|fault| !fault.is_volume_full()).or(report.trouble.take());
                    files.remove(file)
                }
                None => files.remove(file),
            };
            match freed {
                Ok(()) => {
                    self.log.protector.forget(file);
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

    fn measure(&self, report: &mut MaintenanceReport) -> Result<Limits> {
        if let Some(fault) = self.capacity.tend()? {
            report.trouble = Some(fault);
        }
        let limits = self.capacity.limits();
        if limits.is_under_pressure() {
            report.dropped_set_aside = self.capacity.drop_set_aside()?;
        }
        Ok(limits)
    }

    /// History starts at the entry of the horizon's revision. In a store that only renews leases no later
    /// revision comes, so that entry's file and all after it would stay for ever. But the tree then has all
    /// that a watch can ask for, so history can start after the last applied entry instead.
    fn end_empty_history(&self, applier: &mut Applier, files: &[FileInfo]) {
        let Applied { revision, horizon, time_ms, .. } = applier.applied;
        let first = applier.revisions.first_vlsn();
        let vlsn = applier.applied.next_vlsn();
        let holds_full_file = files.iter().rev().skip(1).any(|info| info.last_vlsn >= Some(first));
        if revision <= horizon.max(1) && first < vlsn && holds_full_file {
            applier.revisions = RevisionIndex::starting_at(Sample { vlsn, revision, time_ms }).into();
            self.state_machine.publish(applier);
        }
    }

    /// A delete is accepted for the room that there is then. If that is short, the delete must take it at once.
    pub fn allow_tombstones_if_roomy(&self, applier: &mut Applier) {
        applier.may_leave_tombstones = applier.store.has_tombstones() && self.capacity.limits().is_roomy();
    }

    pub fn cleaner_step(&self) -> Result<Option<CleanerSummary>> {
        let schedule = &mut *self.schedule.lock();
        let no_checkpoint = self.checkpointer.lock();
        let has_tombstones = !self.state_machine.view().tombstones.is_empty();
        if schedule.run.is_none() && !has_tombstones {
            return Ok(Some(CleanerSummary::default()));
        }
        let limits = self.capacity.fresh_limits()?;
        let room_bytes = limits.room_bytes();
        if room_bytes == 0 {
            return Ok(None);
        }
        work_off::step(&self.log, &self.state_machine, &no_checkpoint, self.config.step_keys())?;
        let Some(run) = &mut schedule.run else { return Ok(None) };
        // A step frees nothing until a checkpoint follows, so it leaves room for one.
        let kept_bytes = if limits.allows_checkpoint() { limits.checkpoint_cost_bytes() } else { 0 };
        let step_bytes =
            self.config.checkpoint_step_bytes.min((room_bytes - kept_bytes).div_ceil(8) as usize);
        // Only the sync at a step's end can lack room, and the step has taken effect by then.
        unless_full(run.step(&self.log, &self.state_machine, &no_checkpoint, step_bytes))?;
        let Some(run) = schedule.run.take_if(|run| run.is_complete()) else { return Ok(None) };
        schedule.retention.start_history_at(run.first_of_history);
        Ok(Some(run.summary))
    }

    /// Works some tombstones off. Returns false if there are none, or the disk has no room for that.
    pub fn work_off_step(&self) -> Result<bool> {
        let no_checkpoint = self.checkpointer.lock();
        if self.state_machine.view().tombstones.is_empty() || self.capacity.fresh_limits()?.room_bytes() == 0
        {
            return Ok(false);
        }
        work_off::step(&self.log, &self.state_machine, &no_checkpoint, self.config.step_keys()).map(|()| true)
    }

    /// Gives up the cleaner's run, if one is under way. The next takes no step while the result is held.
    pub fn end_cleaner_run(&self) -> CheckpointLock<'_> {
        let mut schedule = self.schedule.lock();
        schedule.run = None;
        self.checkpointer.lock()
    }

    /// Starts or continues a checkpoint, and leaves the volume's last room to elections. Returns whether it is
    /// complete. Waits for the disk.
    pub fn checkpoint_step(&self) -> Result<bool> {
        let step = || {
            let limits = self.capacity.fresh_limits()?;
            let step_bytes = limits.checkpoint_cost_bytes().min(self.config.checkpoint_step_bytes as u64);
            if limits.room_bytes() <= step_bytes {
                self.checkpointer.lock().abandon();
                let log = DiskPath { disk: &**self.log.files().disk(), path: LOG };
                return Err(log.failed("write")(io::ErrorKind::StorageFull.into()));
            }
            Ok(self.checkpointer.lock().step()?.is_some())
        };
        // The backoff must not take a checkpoint that had no room for one that gained nothing.
        step().inspect_err(|_| self.schedule.lock().backoff = Backoff::default())
    }

    /// Frees the files after the checkpoint that hold no entry, if the volume is short. Call it before a replay.
    ///
    /// A large delete has logged its leaves in such files. Recovery has no use for those, and the replay logs
    /// them all again. Without this, each restart would need the room for that delete once more.
    pub fn free_abandoned_nodes(&self) -> Result<()> {
        let checkpoint_file = self.log.files().manifest().checkpoint.map(Lsn::file);
        let newest_file = self.log.end().file();
        let is_abandoned = |info: &FileInfo| {
            info.last_vlsn.is_none() && Some(info.file) > checkpoint_file && info.file < newest_file
        };
        let abandoned: Vec<_> = self.log.protector.files().into_iter().filter(is_abandoned).collect();
        let limits = self.capacity.limits();
        if abandoned.is_empty() || limits.room_bytes() >= self.capacity.most_needed_by(0) {
            return Ok(());
        }
        // Recovery scans every file after its checkpoint, so it needs a later one first.
        if unless_full(self.checkpointer.lock().take_whole())?.is_none() {
            return Ok(());
        }
        self.log.protector.reserve(|file| abandoned.iter().all(|info| info.file != file));
        self.state_machine.with_applier(|applier| {
            applier.guard = self.log.protector.protect_active().into();
            self.state_machine.publish(applier);
            Ok(())
        })?;
        for _ in 0..abandoned.len().div_ceil(MAX_DELETES) {
            self.delete_files(&mut self.schedule.lock().retention, &mut MaintenanceReport::default())?;
            self.capacity.remeasure()?;
        }
        Ok(())
    }

    pub fn keep_versions_from(&self, revision: u64) {
        self.watched_revision.store(revision, Ordering::Relaxed);
    }

    pub fn watched_revision(&self) -> u64 {
        self.watched_revision.load(Ordering::Relaxed)
    }

    pub fn begin_thorough_pass(&self) -> Result<()> {
        if self.log.end().offset() >= MIN_CLOSED_BYTES && self.capacity.limits().allows_checkpoint() {
            self.log.close_file();
            unless_full(self.checkpointer.lock().take_whole())?;
        }
        let mut schedule = self.schedule.lock();
        schedule.thorough_before = Some(self.log.end().file());
        schedule.backoff = Backoff::default();
        Ok(())
    }

    pub fn is_in_thorough_pass(&self) -> bool {
        self.schedule.lock().thorough_before.is_some()
    }

    pub fn purge_limit(&self, held_by_all: Option<Vlsn>) -> Option<EntryId> {
        self.entries.choose_purge(|first_needed| {
            let last_unneeded = Vlsn(first_needed.0.checked_sub(1)?);
            Some(last_unneeded.min(held_by_all?))
        })
    }

    pub fn backlog_bytes(&self) -> u64 {
        self.backlog_bytes.load(Ordering::Relaxed)
    }

    pub fn usage(&self) -> Result<Space> {
        let (utilization, time_ms) = self.state_machine.with_applier(|applier| {
            Ok((applier.tree.utilization().clone(), applier.applied.horizon_time_ms))
        })?;
        let files = FileSpace::list(&self.log.protector, &utilization, time_ms);
        let limits = self.capacity.limits();
        Ok(Space { files, capacity_bytes: limits.capacity_bytes(), other_bytes: limits.other_bytes() })
    }
}
