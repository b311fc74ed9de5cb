//! Whether to checkpoint or to sweep, and which files a sweep cleans.

use std::sync::atomic::Ordering;

use super::room::Limits;
use super::rounds::{Circumstances, Rounds};
use super::sweep::Sweep;
use super::victims::{self, Candidate};
use super::{Upkeep, Work};
use crate::fault::Result;
use crate::protector::{FileState, Row};
use crate::{Engine, View};

/// Under pressure the cleaner works up to this, beyond which it would mostly move live records.
const PRESSED_UTILIZATION_PERCENT: u64 = 87;
/// A thorough pass leaves the newest file open if it holds less than this.
const MIN_CLOSED_BYTES: u32 = 64 << 10;

impl Engine {
    /// Has [`tend`](Self::tend) clean all that is in the log now as hard as on a full disk. Waits for the disk.
    pub fn begin_thorough_pass(&self) -> Result<()> {
        if self.log().end().offset() >= MIN_CLOSED_BYTES && self.limits().allows_upkeep(0) {
            self.log().close_file();
            self.checkpoint()?;
        }
        let upkeep = &mut *self.upkeep.lock();
        (upkeep.thorough_before, upkeep.rounds) = (Some(self.log().end().file()), Rounds::default());
        Ok(())
    }

    /// Waits for a step of the upkeep, and so for the disk.
    pub fn is_in_thorough_pass(&self) -> bool {
        self.upkeep.lock().thorough_before.is_some()
    }

    /// Also returns whether there is nothing to clean.
    pub(super) fn next_work(
        &self,
        upkeep: &mut Upkeep,
        (view, rows): (&View, &[Row]),
        limits: &Limits,
        is_quiet: bool,
    ) -> Result<(Option<Work>, bool)> {
        let (step_bytes, horizon) = (self.config.checkpoint_step_bytes as u64, self.sweep_horizon(view));
        if !limits.allows_upkeep(step_bytes) {
            // The compressor logs little, and shrinks what a checkpoint would have to.
            let compresses = horizon > view.compressed && limits.volume_spare_bytes() > step_bytes;
            upkeep.sweep.take_if(|sweep| sweep.cleans() || !compresses);
            if compresses && upkeep.sweep.is_none() {
                upkeep.sweep = Some(Sweep::new(view, horizon, Default::default())?);
            }
            return Ok((compresses.then_some(Work::Sweep), true));
        }
        let is_pressed = limits.is_pressed() || upkeep.thorough_before.is_some();
        let (mut candidates, mut empty_bytes, applied_bytes) = self.cleanable(upkeep, view, rows, limits)?;
        let backlog_bytes =
            empty_bytes + victims::backlog_bytes(&candidates, self.config.min_utilization_percent);
        self.backlog_bytes.store(backlog_bytes, Ordering::Relaxed);
        let capacity_bytes = limits.capacity_bytes();
        let now = Circumstances { compressed: view.compressed, is_pressed, capacity_bytes, applied_bytes };
        let active = rows.iter().filter(|row| row.state == FileState::Active);
        let kept_bytes = active.map(|row| row.bytes).sum::<u64>() - empty_bytes;
        let is_sweeping = upkeep.sweep.is_some();
        if !is_sweeping && upkeep.last_work == Some(Work::Sweep) && empty_bytes == 0 {
            upkeep.rounds.end(now, limits.file_bytes, kept_bytes);
        }
        if upkeep.rounds.is_futile(now, limits.file_bytes) {
            (candidates, empty_bytes) = (Vec::new(), 0);
        }

        let logged_bytes =
            self.log().appended_bytes().saturating_sub(self.checkpointed_bytes.load(Ordering::Relaxed));
        let unsaved_bytes = logged_bytes.max(self.applied_bytes.load(Ordering::Relaxed));
        let is_worth_it = empty_bytes >= limits.checkpoint_cost_bytes();
        let frees_enough = empty_bytes > 0
            && match is_sweeping {
                // A checkpoint can itself leave a file empty, and the sweep must get on.
                true => is_worth_it && upkeep.last_work != Some(Work::Checkpoint),
                false => is_worth_it || is_quiet || is_pressed,
            };
        // Halfway through a sweep its copies are counted, but not yet all that they free.
        if frees_enough && !is_sweeping {
            upkeep.rounds.end(now, limits.file_bytes, kept_bytes);
        }
        let first_saved = Some(self.entries.lock().first_saved);
        let holds_up_a_purge = rows.iter().any(|row| upkeep.is_spent(row) && row.last_vlsn >= first_saved);
        if frees_enough
            || holds_up_a_purge
            || unsaved_bytes >= limits.checkpoint_interval_bytes().min(self.config.checkpoint_bytes)
        {
            return Ok((Some(Work::Checkpoint), false));
        }
        if is_sweeping {
            return Ok((Some(Work::Sweep), false));
        }
        // A sweep that cleans reads the whole tree, so it waits until it can free as much.
        let (percent, least_bytes) = match is_pressed {
            true => (PRESSED_UTILIZATION_PERCENT, 0),
            false => (self.config.min_utilization_percent, limits.node_bytes),
        };
        let victims = victims::choose(candidates, percent, least_bytes..limits.movable_bytes());
        let is_clean = victims.is_empty() && view.applied.horizon <= view.compressed;
        if !victims.is_empty() || horizon > view.compressed {
            upkeep.sweep = Some(Sweep::new(view, horizon, victims)?);
        }
        Ok((upkeep.sweep.as_ref().map(|_| Work::Sweep), is_clean))
    }

    /// The files that may be cleaned, the size of those with nothing live, and how much has been applied.
    fn cleanable(
        &self,
        upkeep: &Upkeep,
        view: &View,
        rows: &[Row],
        limits: &Limits,
    ) -> Result<(Vec<Candidate>, u64, u64)> {
        let unapplied = self.first_unapplied_file(&view.applied);
        // A thorough pass ends because it leaves alone what is written meanwhile.
        let bound = upkeep
            .thorough_before
            .filter(|_| !limits.is_pressed())
            .map_or(unapplied, |file| file.min(unapplied));
        let may_go =
            |row: &&Row| row.state == FileState::Active && row.file < bound && !upkeep.is_history(row);
        self.with_applier(|applier| {
            let (mut candidates, mut empty_bytes) = (Vec::new(), 0);
            for &Row { file, bytes, .. } in rows.iter().filter(may_go) {
                match applier.tree.utilization().of(file) {
                    Some(live) => {
                        let live_bytes = live.bytes() - live.expired_bytes(view.applied.horizon_time_ms);
                        candidates.push(Candidate { file, bytes, live_bytes });
                    }
                    None => empty_bytes += bytes,
                }
            }
            Ok((candidates, empty_bytes, applier.applied_bytes))
        })
    }
}
