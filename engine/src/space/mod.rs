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

use self::backoff::Rounds;
pub(crate) use self::capacity::Gauge;
use self::capacity::Limits;
pub use self::capacity::{Fit, Room};
use self::cleaner::Sweep;
pub use self::cleaner::Swept;
pub use self::report::{FileSpace, Space};
use crate::apply::applier::Applied;
use crate::common::fault::{Fault, Result};
use crate::datadir::directory::SET_ASIDE;
use crate::disk::Place;
use crate::engine::{Engine, Entries};
use crate::log::protector::{EntriesGuard, FileState, Holder, Protector, Row};
use crate::read::revision_index::{Mark, Timeline};
use crate::read::view::View;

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
    /// A thorough pass is under way over the files before this one.
    thorough_before: Option<FileNumber>,
    /// The last applied entry at the previous call.
    last_applied: Option<EntryId>,
    /// What the previous call asked for.
    last_work: Option<Work>,
}

impl Upkeep {
    pub fn new(protector: &Arc<Protector>, first: Vlsn, first_of_history: Vlsn) -> Self {
        let guard = |holder, from| (protector.protect_entries(holder, from, None), from);
        let (index, history) = (guard(Holder::Index, first), guard(Holder::History, first_of_history));
        Self {
            index,
            history,
            sweep: None,
            rounds: Rounds::default(),
            thorough_before: None,
            last_applied: None,
            last_work: None,
        }
    }

    fn start_history_at(&mut self, first: Vlsn) {
        self.history.1 = self.history.1.max(first);
        self.history.0.advance(self.history.1);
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

        let rows = log.protector.rows();
        self.end_empty_history(&rows)?;
        let view = self.view();
        if upkeep.sweep.is_none() && view.compressed >= view.applied.horizon {
            upkeep.start_history_at(view.timeline.first_vlsn());
        }
        let is_quiet = std::mem::replace(&mut upkeep.last_applied, view.applied.entry) == view.applied.entry;
        tended.purge = self.purge_target(upkeep, &rows, &limits, held_by_all);
        let is_clean;
        (tended.work, is_clean) = self.next_work(upkeep, (&view, &rows), &limits, is_quiet)?;
        upkeep.last_work = tended.work;
        let is_deleting = tended.purge.is_some() || !tended.deleted.is_empty();
        let is_idle = tended.work.is_none() && is_clean && !is_deleting;
        if upkeep.thorough_before.take_if(|_| is_clean && !is_deleting).is_some() {
            // Its rounds counted as pressed, and real pressure is yet to have its turn.
            upkeep.rounds = Rounds::default();
        }
        if limits.is_desperate() && !is_deleting {
            tended.revoked = log.protector.revoke_largest(|row| upkeep.is_spent(row));
        }

        let horizon = wanted_horizon(upkeep, &view, &rows, limits.history_bytes());
        let is_settled = is_idle && !rows.iter().any(|row| upkeep.is_spent(row));
        let state = (view.applied.horizon, rows[rows.len() - 1].file);
        self.gauge.lock().conclude(horizon, is_settled.then_some(state));
        Ok(tended)
    }

    /// With no revision after the horizon, the tree has all that a watch can ask for. Otherwise the file of
    /// the last revision would stay for as long as no other came, and so would every lease renewal after it.
    fn end_empty_history(&self, rows: &[Row]) -> Result<()> {
        self.with_applier(|applier| {
            let Applied { entry, revision, horizon, time_ms, .. } = applier.applied;
            let (first, vlsn) = (applier.timeline.first_vlsn(), Vlsn::after(entry.map(|id| id.vlsn)));
            let holds_full_file = rows.iter().rev().skip(1).any(|row| row.last_vlsn >= Some(first));
            if revision <= horizon.max(1) && first < vlsn && holds_full_file {
                applier.timeline = Timeline::starting_at(Mark { vlsn, revision, time_ms }).into();
                self.publish(applier);
            }
            Ok(())
        })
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
        self.log().protector.first_wanted().unwrap_or(Vlsn(0)).min(entries.first_saved)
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
