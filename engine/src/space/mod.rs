//! Keeps the log within its disk: what to checkpoint, sweep, purge and delete, and when.
//!
//! Space is freed in this order: files that nobody protects are deleted; the head of the VLSN index
//! is truncated; the cleaner works harder; the feeder, transfer or scan that holds most is dropped.
//! Only then are writes refused.

mod report;
mod room;
mod rounds;
mod sweep;
mod victims;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use matchpoint_vlsn::{EntryId, FileNumber, Vlsn};

pub use self::report::{FileSpace, Space};
pub(crate) use self::room::Gauge;
use self::room::Limits;
pub use self::room::{Fit, Room};
use self::rounds::{Circumstances, Rounds};
use self::sweep::Sweep;
pub use self::sweep::Swept;
use self::victims::Candidate;
use crate::directory::SET_ASIDE;
use crate::disk::Place;
use crate::engine::Entries;
use crate::fault::Result;
use crate::protector::{EntriesGuard, FileState, Holder, Protector, Row};
use crate::{Engine, Fault, View};

/// Under pressure the cleaner works up to this, beyond which it would mostly move live records.
const PRESSED_UTILIZATION_PERCENT: u64 = 87;
/// One call deletes no more files than this, so that it stays a short step.
const MAX_DELETES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Call [`Engine::checkpoint_step`] until it is complete.
    Checkpoint,
    /// Call [`Engine::sweep_step`] some times.
    Sweep,
}

/// What [`Engine::tend`] did, and what it asks for.
#[derive(Debug, Default)]
pub struct Tended {
    pub work: Option<Work>,
    /// The log should be purged through this entry. It is applied, and no feeder wants it.
    pub purge: Option<EntryId>,
    pub deleted: Vec<FileNumber>,
    /// A holder that was told to let go, with how much it held.
    pub revoked: Option<(Holder, u64)>,
    /// Whether the files that were set aside have been deleted to make room.
    pub dropped_set_aside: bool,
    /// A failure that does no harm. It is tried again.
    pub trouble: Option<Fault>,
}

pub(crate) struct Upkeep {
    /// Advances only once a purge is durable.
    index: (EntriesGuard, Vlsn),
    /// Advances only once the compressor has caught up, since until then old versions look live.
    history: (EntriesGuard, Vlsn),
    sweep: Option<Sweep>,
    rounds: Rounds,
    /// The last applied entry at the previous call.
    last_applied: Option<EntryId>,
}

impl Upkeep {
    pub fn new(protector: &Arc<Protector>, first: Vlsn, first_of_history: Vlsn) -> Self {
        let guard = |holder, from| (protector.protect_entries(holder, from, None), from);
        let (index, history) = (guard(Holder::Index, first), guard(Holder::History, first_of_history));
        Self { index, history, sweep: None, rounds: Rounds::default(), last_applied: None }
    }

    fn is_history(&self, row: &Row) -> bool {
        row.last_vlsn >= Some(self.history.1)
    }

    /// Whether nothing but a replica or a reader can have a use for the file.
    fn is_spent(&self, row: &Row) -> bool {
        row.state != FileState::Active && !self.is_history(row)
    }
}

impl Engine {
    /// Measures the disk, deletes what can go, and says what to do next. Call it often. Every member
    /// is known to hold the entries up to `held_by_all`. Waits for the disk.
    pub fn tend(&self, held_by_all: Option<Vlsn>) -> Result<Tended> {
        let (upkeep, log) = (&mut *self.upkeep.lock(), self.log());
        let mut tended = Tended::default();
        log.guard(|| self.delete_files(upkeep, &mut tended))?;
        let limits = log.guard(|| self.measure(&mut tended))?;

        let (view, rows) = (self.view(), log.protector.rows());
        let is_quiet = std::mem::replace(&mut upkeep.last_applied, view.applied.entry) == view.applied.entry;
        tended.purge = self.purge_target(upkeep, &rows, &limits, held_by_all);
        tended.work = self.next_work(upkeep, (&view, &rows), &limits, is_quiet)?;
        let is_idle = tended.work.is_none() && tended.purge.is_none() && tended.deleted.is_empty();
        if limits.is_desperate() && tended.purge.is_none() && tended.deleted.is_empty() {
            tended.revoked = log.protector.revoke_largest(|row| upkeep.is_spent(row));
        }

        let horizon = wanted_horizon(upkeep, &view, &rows, limits.history_bytes());
        let is_settled = is_idle && !rows.iter().any(|row| upkeep.is_spent(row));
        let state = (view.applied.horizon, rows[rows.len() - 1].file);
        self.gauge.lock().conclude(horizon, is_settled.then_some(state));
        Ok(tended)
    }

    fn delete_files(&self, upkeep: &mut Upkeep, tended: &mut Tended) -> Result<()> {
        let log = self.log();
        let first = self.entries.lock().ledger.first();
        if first > upkeep.index.1 {
            if !crate::planted!(DeleteBeforePurgeIsDurable) {
                log.sync_through(log.end())?;
            }
            upkeep.index.0.advance(first);
            upkeep.index.1 = first;
        }
        for file in log.protector.condemn() {
            match log.files().remove(file) {
                Ok(()) => {
                    log.protector.forget(file);
                    tended.deleted.push(file);
                }
                Err(fault) => tended.trouble = Some(fault),
            }
            if tended.deleted.len() >= MAX_DELETES {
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

    fn measure(&self, tended: &mut Tended) -> Result<Limits> {
        let laid = self.remeasure()?.lay_ballast(&**self.log().files().disk());
        tended.trouble = laid.err().or(tended.trouble.take());
        let limits = self.limits();
        if limits.is_pressed() {
            tended.dropped_set_aside = self.drop_set_aside()?;
        }
        Ok(limits)
    }

    /// Deletes the files of the node's damaged predecessor. Returns whether there were any.
    pub(crate) fn drop_set_aside(&self) -> Result<bool> {
        let place = Place { disk: &**self.log().files().disk(), path: SET_ASIDE };
        let exists = place.exists()?;
        place.remove().map(|()| exists)
    }

    /// The last entry, up to `held_by_all`, that neither history, recovery nor a feeder needs.
    pub fn purge_limit(&self, held_by_all: Option<Vlsn>) -> Option<EntryId> {
        let entries = self.entries.lock();
        let last = Vlsn(self.first_kept(&entries).0.checked_sub(1)?);
        entries.ledger.terms.id_of(last.min(held_by_all?))
    }

    fn first_kept(&self, entries: &Entries) -> Vlsn {
        self.log().protector.first_wanted().unwrap_or(Vlsn(0)).min(entries.first_to_replay)
    }

    /// Spent files go as soon as every member holds their entries, and before that if they take too much.
    fn purge_target(
        &self,
        upkeep: &Upkeep,
        rows: &[Row],
        limits: &Limits,
        held_by_all: Option<Vlsn>,
    ) -> Option<EntryId> {
        let spent =
            || rows.iter().filter(|row| upkeep.is_spent(row) && row.last_vlsn >= Some(upkeep.index.1));
        let allowed_bytes = limits.reserved_bytes().min(self.config.max_reserved_bytes);
        let mut kept_bytes: u64 = spent().map(|row| row.bytes).sum();
        let entries = self.entries.lock();
        let first_kept = self.first_kept(&entries);
        let goes = |row: &&Row| {
            let is_excess = kept_bytes > allowed_bytes;
            kept_bytes -= row.bytes;
            row.last_vlsn < Some(first_kept) && (is_excess || row.last_vlsn <= held_by_all)
        };
        let last = spent().take_while(goes).filter_map(|row| row.last_vlsn).max()?;
        entries.ledger.terms.id_of(last)
    }

    fn next_work(
        &self,
        upkeep: &mut Upkeep,
        (view, rows): (&View, &[Row]),
        limits: &Limits,
        is_quiet: bool,
    ) -> Result<Option<Work>> {
        let step_bytes = self.config.checkpoint_step_bytes as u64;
        if !limits.allows_upkeep(step_bytes) {
            // The compressor logs little, and shrinks what a checkpoint would have to.
            let compresses =
                view.applied.horizon > view.compressed && limits.volume_spare_bytes() > step_bytes;
            upkeep.sweep.take_if(|sweep| sweep.cleans() || !compresses);
            if compresses && upkeep.sweep.is_none() {
                upkeep.sweep = Some(Sweep::new(view, Default::default()));
            }
            return Ok(compresses.then_some(Work::Sweep));
        }
        let (bound, time_ms) = (self.first_unapplied_file(&view.applied), view.applied.horizon_time_ms);
        let cleanable =
            |row: &&Row| row.state == FileState::Active && row.file < bound && !upkeep.is_history(row);
        let (mut candidates, mut empty_bytes) = (Vec::new(), 0);
        let applied_bytes = self.with_applier(|applier| {
            for &Row { file, bytes, .. } in rows.iter().filter(cleanable) {
                match applier.tree.utilization().of(file) {
                    Some(live) => {
                        candidates.push(Candidate {
                            file,
                            bytes,
                            live_bytes: live.bytes() - live.expired_bytes(time_ms),
                        });
                    }
                    None => empty_bytes += bytes,
                }
            }
            Ok(applier.applied_bytes)
        })?;
        let now =
            Circumstances { compressed: view.compressed, is_pressed: limits.is_pressed(), applied_bytes };
        if upkeep.rounds.is_futile(now, limits.file_bytes) {
            (candidates, empty_bytes) = (Vec::new(), 0);
        }

        let logged_bytes =
            self.log().appended_bytes().saturating_sub(self.checkpointed_bytes.load(Ordering::Relaxed));
        let unsaved_bytes = logged_bytes.max(self.applied_bytes.load(Ordering::Relaxed));
        let has_time = (is_quiet || limits.is_pressed()) && upkeep.sweep.is_none();
        let frees_enough = empty_bytes > 0 && (has_time || empty_bytes >= limits.checkpoint_cost_bytes());
        if frees_enough {
            let active_bytes: u64 =
                rows.iter().filter(|row| row.state == FileState::Active).map(|row| row.bytes).sum();
            upkeep.rounds.end(now, limits.file_bytes, active_bytes - empty_bytes);
        }
        if frees_enough
            || unsaved_bytes >= limits.checkpoint_interval_bytes().min(self.config.checkpoint_bytes)
        {
            return Ok(Some(Work::Checkpoint));
        }
        if upkeep.sweep.is_none() {
            // A sweep that cleans reads the whole tree, so it waits until it can free as much.
            let (percent, least_bytes) = match limits.is_pressed() {
                true => (PRESSED_UTILIZATION_PERCENT, 0),
                false => (self.config.min_utilization_percent, limits.node_bytes),
            };
            let victims = victims::choose(candidates, percent, least_bytes..limits.movable_bytes());
            if !victims.is_empty() || view.applied.horizon > view.compressed {
                upkeep.sweep = Some(Sweep::new(view, victims));
            }
        }
        Ok(upkeep.sweep.as_ref().map(|_| Work::Sweep))
    }
}

/// Where the horizon has to be for history to fit. Past its budget it is halved, so that it is cut
/// seldom and by much.
fn wanted_horizon(upkeep: &Upkeep, view: &View, rows: &[Row], budget_bytes: u64) -> u64 {
    let first = Some(view.timeline.first_vlsn().max(upkeep.history.1));
    let history = || rows.iter().rev().filter(|row| row.last_vlsn >= first);
    if history().map(|row| row.bytes).sum::<u64>() <= budget_bytes {
        return 0;
    }
    let mut kept_bytes = 0;
    let newest_excess = history().find(|row| {
        kept_bytes += row.bytes;
        kept_bytes > budget_bytes / 2
    });
    let horizon = newest_excess.and_then(|row| view.timeline.horizon_after(row.last_vlsn?));
    horizon.unwrap_or(u64::MAX).min(view.applied.revision)
}
