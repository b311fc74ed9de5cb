//! The compressor and the cleaner, which share one walk over the tree.
//!
//! A *cleaner run* visits the leaves in key order, in small steps. As the *compressor*, it drops the versions
//! that no readable revision sees. As the *cleaner*, it copies to the end of the log whatever is live in its
//! *victims*: the files that are being cleaned. Going by the tree changes each leaf once, where going through
//! a file would look up, and then log, a leaf for each record. It also leaves neighbouring keys side by side.
//!
//! A step reads a view with no lock, and then makes its changes by position. Nothing else changes a
//! slot once it is applied, so they still hold. A run decides nothing about files: what it misses
//! stays counted, and a later run tries again.
//!
//! A deletion is dropped after the versions that it hides, or they would show again in between. With
//! the horizon at 8, the slots of one key go in the order 5, 2, 6:
//!
//! ```text
//! revision   9 (put)   6 (delete)   5 (put) | 2 (put)
//! ```
//!
//! A deletion at the horizon itself stays, since it is part of that revision's history.
//!
//! A damaged record stays where it is, for a later run. A damaged node fails the step, which can be taken again
//! once the node is repaired.

use std::collections::BTreeSet;

use matchpoint_vlsn::{FileNumber, Vlsn};

use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::CheckpointLock;
use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::log::{Extent, Log};
use crate::read::view::View;
use crate::tables::database::{Retired, owner_of};
use crate::tables::rows::ROW_REVISION;
use crate::tree::{LeafVisit, OwnedPosition, Position, Version, unless_damaged};

/// What a step counts, against its bytes, for looking at a slot and for changing one. A change also counts its
/// key, since a leaf with long keys takes that much more to log.
const VISIT_COST: usize = 16;
const CHANGE_COST: usize = 256;

/// What a whole run did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CleanerSummary {
    pub dropped_versions: u64,
    pub cleaned_files: usize,
    pub moved_bytes: u64,
}

pub(super) struct CleanerRun {
    horizon: u64,
    time_ms: u64,
    /// Subtrees in which nothing was replaced from this revision on need no visit.
    since: u64,
    /// Once the run is complete, history needs no entry before this one.
    pub first_of_history: Vlsn,
    victims: BTreeSet<FileNumber>,
    /// The databases that go whole. Their rows go last, so that a crash leaves them to the next run.
    retired: Retired,
    next: Option<OwnedPosition>,
    /// The last version met that the horizon sees, and whether it goes once those behind it have.
    visible: Option<(OwnedPosition, bool)>,
    pub summary: CleanerSummary,
}

enum SlotChange {
    Drop,
    /// The version's copy starts this far into the step's copies.
    Move(Version, usize),
    Rewrite,
}

#[derive(Default)]
struct CleanerStep {
    changes: Vec<(OwnedPosition, SlotChange)>,
    copies: Vec<u8>,
    visited: usize,
    /// The keys of the changes together.
    key_bytes: usize,
    /// The frames in victims that the last rewrite takes care of.
    rewritten: Vec<Extent>,
}

impl CleanerStep {
    fn cost(&self) -> usize {
        self.copies.len() + self.changes.len() * CHANGE_COST + self.visited * VISIT_COST + self.key_bytes
    }

    fn push(&mut self, position: OwnedPosition, change: SlotChange) {
        self.key_bytes += position.borrow().key.len();
        self.changes.push((position, change));
    }
}

impl CleanerRun {
    pub fn new(view: &View, horizon: u64, victims: BTreeSet<FileNumber>) -> Result<Self> {
        let retired = view.retired_by(horizon)?;
        Ok(Self {
            horizon,
            time_ms: view.applied.horizon_time_ms,
            since: if victims.is_empty() && retired.is_empty() { view.compressed.max(1) } else { 0 },
            first_of_history: view.revisions.first_vlsn(),
            summary: CleanerSummary { cleaned_files: victims.len(), ..CleanerSummary::default() },
            victims,
            retired,
            next: Some(Position::FIRST.into()),
            visible: None,
        })
    }

    pub fn cleans(&self) -> bool {
        !self.victims.is_empty()
    }

    fn is_victim(&self, extent: &Extent) -> bool {
        self.victims.contains(&extent.lsn.file())
    }

    fn plan(&mut self, view: &View, max_cost: usize) -> Result<CleanerStep> {
        let mut step = CleanerStep::default();
        while let Some(start) = self.next.take() {
            let continues_key =
                self.visible.as_ref().is_some_and(|(key, _)| key.borrow().has_key_of(start.borrow()));
            let mut visit = LeafVisit::at(
                &view.store,
                view.root()?,
                start.borrow(),
                if continues_key { 0 } else { self.since },
            )?;
            visit.frames.retain(|frame| self.is_victim(frame));
            if visit.frames.iter().any(|frame| !step.rewritten.contains(frame)) {
                step.push(start.clone(), SlotChange::Rewrite);
                step.rewritten = visit.frames.clone();
            }
            step.visited += 1;
            let slots = visit.slots().filter(|(position, _)| *position >= start.borrow());
            for (count, (position, version)) in slots.enumerate() {
                if count > 0 && step.cost() >= max_cost {
                    self.next = Some(position.into());
                    return Ok(step);
                }
                self.visit(view, position, *version, &mut step)?;
            }
            self.next = visit.next;
            if self.next.is_some() && step.cost() >= max_cost {
                return Ok(step);
            }
        }
        self.leave_key(&mut step);
        let rows = self.retired.values().map(|row| Position::new(DatabaseId::RETIRED, row, ROW_REVISION));
        step.changes.extend(rows.map(|row| (row.into(), SlotChange::Drop)));
        Ok(step)
    }

    fn visit(
        &mut self,
        view: &View,
        position: Position,
        version: Option<Version>,
        step: &mut CleanerStep,
    ) -> Result<()> {
        step.visited += 1;
        let is_hidden =
            self.visible.as_ref().is_some_and(|(visible, _)| visible.borrow().has_key_of(position));
        if is_hidden || self.retired.contains_key(&owner_of(position)) {
            step.push(position.into(), SlotChange::Drop);
            return Ok(());
        }
        self.leave_key(step);
        if position.revision.0 != ROW_REVISION && position.revision.0 <= self.horizon {
            let goes = version.map_or(position.revision.0 < self.horizon, |version| {
                version.meta.has_lapsed(position.database, self.time_ms)
            });
            self.visible = Some((position.into(), goes));
            if goes && crate::planted!(DropDeletionFirst) {
                step.push(position.into(), SlotChange::Drop);
            }
            if goes {
                return Ok(());
            }
        }
        if let Some(version) = version.filter(|version| self.is_victim(&version.record))
            && let Some((record, _)) = unless_damaged(view.record(&version))?
        {
            step.push(position.into(), SlotChange::Move(version, step.copies.len()));
            step.copies.extend_from_slice(&record);
        }
        Ok(())
    }

    fn leave_key(&mut self, step: &mut CleanerStep) {
        if let Some((position, true)) = self.visible.take() {
            step.push(position, SlotChange::Drop);
        }
    }

    /// Plans about `step_bytes` of changes from the published view, and then makes them. Waits for the disk.
    ///
    /// A step's copies of records count as live only at its end. A checkpoint in between could reserve their
    /// file, so the caller must keep checkpoints out.
    pub fn step(
        &mut self,
        log: &Log,
        state_machine: &StateMachine,
        _no_checkpoint: &CheckpointLock,
        step_bytes: usize,
    ) -> Result<()> {
        let next = self.next.clone();
        let visible = self.visible.clone();
        self.take_step(log, state_machine, step_bytes).inspect_err(|_| {
            self.next = next;
            self.visible = visible;
        })
    }

    fn take_step(&mut self, log: &Log, state_machine: &StateMachine, step_bytes: usize) -> Result<()> {
        let CleanerStep { changes, copies, .. } =
            log.reading(|| self.plan(&state_machine.view(), step_bytes))?;
        let copied_to = (!copies.is_empty()).then(|| log.append_moved(&copies)).transpose()?;
        self.summary.moved_bytes += copies.len() as u64;
        state_machine.change_slots(|applier| {
            applier.floor = applier.floor.max(self.horizon);
            for (position, change) in &changes {
                match *change {
                    SlotChange::Drop => {
                        applier.tree.remove(position.borrow())?;
                        self.summary.dropped_versions += 1;
                    }
                    SlotChange::Move(version, offset) => {
                        let lsn = copied_to.expect("a move has a copy").plus(offset);
                        let moved = Version { record: Extent { lsn, ..version.record }, ..version };
                        applier.tree.insert(position.borrow(), Some(moved))?;
                    }
                    SlotChange::Rewrite => {
                        applier.tree.rewrite(position.borrow(), |file| self.victims.contains(&file))?
                    }
                }
            }
            if self.is_complete() {
                assert!(self.horizon >= applier.compressed, "the compressed horizon never moves back");
                applier.compressed = self.horizon;
            }
            Ok(())
        })?;
        if copied_to.is_some() {
            // Syncing each step keeps any one sync short, and writers share those syncs.
            log.sync_through(log.end())?;
        }
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.next.is_none()
    }
}
