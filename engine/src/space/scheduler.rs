//! Decides whether a checkpoint or a cleaner run is due, and which files a run may clean.

use std::sync::atomic::Ordering;

use super::backoff::Conditions;
use super::capacity::Limits;
use super::cleaner::CleanerRun;
use super::victims::{self, Candidate};
use super::{Schedule, SpaceManager, Work};
use crate::common::fault::Result;
use crate::log::protector::{FileInfo, FileState};
use crate::read::view::View;
use crate::tree::unless_damaged;

/// Under pressure the cleaner works up to this, beyond which it would mostly move live records.
const PRESSURE_UTILIZATION_PERCENT: u64 = 87;

/// The files that the cleaner may take.
#[derive(Default)]
struct Cleanable {
    /// Those with something live.
    candidates: Vec<Candidate>,
    /// The size of the others.
    empty_bytes: u64,
    /// How much had been applied when they were counted.
    applied_bytes: u64,
}

pub(super) struct NextWork {
    pub work: Option<Work>,
    /// Whether the cleaner and the compressor have nothing left that they can do.
    pub is_clean: bool,
}

impl SpaceManager {
    /// Decides what is due, and starts a cleaner run if that is.
    pub(super) fn next_work(
        &self,
        schedule: &mut Schedule,
        view: &View,
        files: &[FileInfo],
        limits: &Limits,
    ) -> Result<NextWork> {
        let is_quiet = schedule.last_applied == view.applied.entry;
        schedule.last_applied = view.applied.entry;
        let horizon = self.compress_horizon(view);
        if !limits.allows_checkpoint() {
            // The volume is too full to checkpoint or to clean. The compressor may still run: it logs little,
            // and it shrinks what a checkpoint would have to log.
            let compresses = horizon > view.compressed && limits.room_bytes() > 0;
            schedule.run.take_if(|run| run.cleans() || !compresses);
            if compresses && schedule.run.is_none() {
                schedule.run = unless_damaged(CleanerRun::new(view, horizon, Default::default()))?;
            }
            return Ok(NextWork { work: schedule.run.as_ref().map(|_| Work::Sweep), is_clean: true });
        }
        let is_under_pressure = limits.is_under_pressure() || schedule.thorough_before.is_some();
        let Cleanable { mut candidates, empty_bytes, applied_bytes } =
            self.cleanable(schedule, view, files, limits)?;
        let backlog_bytes =
            empty_bytes + victims::backlog_bytes(&candidates, self.config.min_utilization_percent);
        self.backlog_bytes.store(backlog_bytes, Ordering::Relaxed);
        let now = Conditions {
            compressed: view.compressed,
            is_under_pressure,
            capacity_bytes: limits.capacity_bytes(),
            applied_bytes,
        };
        let is_cleaner_running = schedule.run.is_some();
        let is_worth_it = empty_bytes >= limits.least_gain_bytes();
        // A run on the ballast can go on only with the room that it frees, and it ends by itself.
        let must_free = is_cleaner_running && limits.lives_on_ballast();
        let frees_enough = empty_bytes > 0
            && (must_free || !schedule.backoff.is_futile(now, limits.file_bytes))
            && match is_cleaner_running {
                // A checkpoint can itself leave a file empty. Never take two in a row, or the run would
                // starve.
                true => is_worth_it && schedule.last_work != Some(Work::Checkpoint),
                false => is_worth_it || is_quiet || is_under_pressure,
            };
        let has_emptied_nothing = schedule.last_work == Some(Work::Sweep) && empty_bytes == 0;
        // A round is not judged halfway through a run: the copies are counted by then, but not all that they
        // free.
        if !is_cleaner_running && (frees_enough || has_emptied_nothing) {
            let active = files.iter().filter(|info| info.state == FileState::Active);
            schedule.backoff.end(
                now,
                limits.file_bytes,
                active.map(|info| info.bytes).sum::<u64>() - empty_bytes,
            );
        }
        if frees_enough || self.is_checkpoint_due(schedule, files, limits) {
            return Ok(NextWork { work: Some(Work::Checkpoint), is_clean: false });
        }
        if is_cleaner_running {
            return Ok(NextWork { work: Some(Work::Sweep), is_clean: false });
        }
        if schedule.backoff.is_cleaning_futile(now, limits.file_bytes) {
            candidates.clear();
        }
        // A run that cleans reads the whole tree. Without pressure, it waits until it can free the tree's
        // size.
        let (percent, least_bytes) = match is_under_pressure {
            true => (PRESSURE_UTILIZATION_PERCENT, 0),
            false => (self.config.min_utilization_percent, limits.node_bytes),
        };
        let mut victims = victims::choose(candidates.clone(), percent, least_bytes..limits.movable_bytes());
        // The ballast is there for a delete. Cleaning may borrow it only if it gives back more than it takes.
        candidates.retain(|candidate| victims.contains(&candidate.file));
        let moved_bytes: u64 = candidates.iter().map(|victim| victim.live_bytes).sum();
        let freed_bytes: u64 = candidates.iter().map(|victim| victim.bytes).sum();
        if limits.lives_on_ballast() && freed_bytes <= moved_bytes + limits.moving_cost_bytes(moved_bytes) {
            victims.clear();
        }
        let is_clean = victims.is_empty() && view.applied.horizon <= view.compressed;
        if !victims.is_empty() {
            schedule.backoff.begin_cleaning(now, limits.file_bytes);
        }
        if !victims.is_empty() || horizon > view.compressed {
            schedule.run = unless_damaged(CleanerRun::new(view, horizon, victims))?;
        }
        Ok(NextWork { work: schedule.run.as_ref().map(|_| Work::Sweep), is_clean })
    }

    /// Whether a restart would replay too much, or a purge waits for the entries to be saved.
    fn is_checkpoint_due(&self, schedule: &Schedule, files: &[FileInfo], limits: &Limits) -> bool {
        let unsaved_bytes = self.checkpointer.unsaved_bytes();
        let first_checkpointed = Some(self.entries.first_checkpointed());
        unsaved_bytes >= limits.checkpoint_interval_bytes().min(self.config.checkpoint_bytes)
            || files
                .iter()
                .any(|info| schedule.retention.is_obsolete(info) && info.last_vlsn >= first_checkpointed)
    }

    /// How far a run that starts now may compress. It stays before a tombstone, whose deletions are yet to come.
    fn compress_horizon(&self, view: &View) -> u64 {
        let oldest = view.tombstones.oldest().map_or(u64::MAX, |(_, oldest)| oldest.tombstones[0].revision);
        view.applied.horizon.min(self.watched_revision()).min(oldest - 1).max(view.compressed)
    }

    fn cleanable(
        &self,
        schedule: &Schedule,
        view: &View,
        files: &[FileInfo],
        limits: &Limits,
    ) -> Result<Cleanable> {
        // The records of entries that are not applied yet are not counted as live, so their files only look
        // empty.
        let unapplied = self.entries.first_file_from(view.applied.next_vlsn());
        // A thorough pass ends because it leaves alone what is written meanwhile.
        let bound = schedule
            .thorough_before
            .filter(|_| !limits.is_under_pressure())
            .map_or(unapplied, |file| file.min(unapplied));
        let may_go = |info: &&FileInfo| {
            info.state == FileState::Active && info.file < bound && !schedule.retention.is_history(info)
        };
        self.state_machine.with_applier(|applier| {
            let mut found = Cleanable { applied_bytes: applier.applied_bytes, ..Cleanable::default() };
            for &FileInfo { file, bytes, .. } in files.iter().filter(may_go) {
                match applier.tree.utilization().of(file) {
                    Some(live) => {
                        let live_bytes = live.bytes() - live.expired_bytes(view.applied.horizon_time_ms);
                        found.candidates.push(Candidate { file, bytes, live_bytes });
                    }
                    None => found.empty_bytes += bytes,
                }
            }
            Ok(found)
        })
    }
}
