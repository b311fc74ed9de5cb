//! Opens a log and builds the engine's parts on it.
//!
//! Only committed entries ever reach the tree, so recovery has nothing to undo. It loads the last checkpoint,
//! finishes a rollback that a crash interrupted, and replays the committed entries that the checkpoint lacks.

use std::sync::Arc;

use matchpoint_syncup::Period;
use matchpoint_vlsn::Vlsn;

use crate::apply::applier::Applier;
use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::Checkpointer;
use crate::checkpoint::recovery::RecoveryScan;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::disk::Disk;
use crate::engine::Engine;
use crate::entries::entry_log::EntryLog;
use crate::entries::reader::Bookmark;
use crate::log::{Files, LOG, Log};
use crate::snapshot;
use crate::space::{Measurement, SpaceManager};

const REPLAY_CHUNK_BYTES: usize = 4 << 20;
/// What a chunk makes the tree log stays in memory if the volume refuses it. So a short volume gets small chunks.
const SHORT_REPLAY_CHUNK_BYTES: usize = 64 << 10;

/// What opening a log found and did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// How much log followed the checkpoint.
    pub scanned_bytes: u64,
    pub replayed_entries: u64,
    /// How much of an unfinished write was cut off the end.
    pub torn_bytes: u64,
    /// A rollback that a crash had interrupted.
    pub finished_rollback: Option<Period>,
    /// Whether a log that a network restore had brought took the place of the node's own.
    pub restored: bool,
}

impl Engine {
    /// Opens the log on `disk`, or creates one, for which `salt` must be a random number.
    ///
    /// Damage in what it scans is reported before anything is changed.
    pub fn open(disk: Arc<dyn Disk>, config: Config, salt: u32) -> Result<(Self, Recovery)> {
        let (engine, recovery, damage) = Self::recover(disk, config, salt)?;
        damage.map_or(Ok((engine, recovery)), Err)
    }

    /// As [`open`](Self::open), but damage that the replay meets only ends the replay. The owner applies the
    /// rest once it has repaired what [`damage`](Self::damage) lists.
    #[doc(hidden)]
    pub fn open_damaged(disk: Arc<dyn Disk>, config: Config, salt: u32) -> Result<(Self, Recovery)> {
        Self::recover(disk, config, salt).map(|(engine, recovery, _)| (engine, recovery))
    }

    /// Also returns the damage that has ended the replay, if any has.
    fn recover(disk: Arc<dyn Disk>, config: Config, salt: u32) -> Result<(Self, Recovery, Option<Fault>)> {
        let restored = snapshot::swap_in(&disk, config.stride)?;
        let files = match Files::open(disk.clone(), LOG)? {
            Some(files) => files,
            None => Files::create(disk, LOG, salt)?,
        };
        let scan = RecoveryScan::take(files, config.stride)?;
        let protector = scan.protector();
        let RecoveryScan { files, tree, mut index, scanner, scanned_bytes, .. } = scan;
        let torn_bytes = scanner.torn_bytes();
        let finished_rollback = index.periods.unfinished();
        if crate::planted!(IgnorePeriodsInRecovery) && finished_rollback.is_none() {
            index.periods = Arc::default();
        }

        let measurement = Measurement::take(&**files.disk(), protector.total_bytes())?;
        files.upgrade()?;
        let log = Arc::new(Log::resume(files, protector, &scanner, measurement.file_bytes(&config))?);
        let applier = Applier::new(log.clone(), &config, tree);
        let nodes = applier.store.clone();
        let first_of_history = applier.revisions.first_vlsn();
        let entries =
            Arc::new(EntryLog::new(log.clone(), index, config.entry_cache_bytes(), first_of_history));
        // What was scanned counts toward the next checkpoint, or restarts could put it off forever.
        let state_machine = Arc::new(StateMachine::new(applier, entries.clone(), scanned_bytes));
        let checkpointer = Arc::new(Checkpointer::new(
            log.clone(),
            entries.clone(),
            state_machine.clone(),
            config.checkpoint_step_bytes,
        ));
        let space = SpaceManager::new(
            log.clone(),
            entries.clone(),
            state_machine.clone(),
            checkpointer.clone(),
            config.clone(),
            measurement,
        );
        let engine = Self {
            space,
            checkpointer,
            state_machine,
            entries,
            nodes,
            log,
            config,
            is_overcounted: false.into(),
            is_backfilled: false.into(),
        };

        if let Some(period) = finished_rollback {
            engine.entries.finish_rollback(period.start)?;
        }
        engine.space.free_abandoned_nodes()?;
        engine.state_machine.with_applier(|applier| {
            engine.space.allow_tombstones_if_roomy(applier);
            Ok(())
        })?;
        let first = engine.view().applied.next_vlsn();
        let damage = match engine.replay_committed(first) {
            Err(fault) if engine.fault().is_some() || !engine.note_damage(&fault) => return Err(fault),
            replayed => replayed.err(),
        };
        engine.state_machine.withdraw_view()?;
        let replayed_entries = engine.view().applied.next_vlsn().0 - first.0;
        let recovery = Recovery { scanned_bytes, replayed_entries, torn_bytes, finished_rollback, restored };
        Ok((engine, recovery, damage))
    }

    fn replay_committed(&self, first: Vlsn) -> Result<()> {
        let end = Vlsn::after(self.entries.index().committed);
        let mut next = first;
        let mut bookmark = Bookmark::default();
        // What a full volume keeps from being applied now is applied once the node runs.
        while next < end && !self.must_wait_to_apply() {
            let is_short = self.room_bytes() < self.most_needed_by(REPLAY_CHUNK_BYTES as u64);
            let chunk_bytes = if is_short { SHORT_REPLAY_CHUNK_BYTES } else { REPLAY_CHUNK_BYTES };
            let entries = self.read(next..end, chunk_bytes, &mut bookmark)?;
            if entries.first().map(|entry| entry.id.vlsn) != Some(next) {
                return Err(Fault::Integrity(format!("VLSN {next} is neither in the tree nor in the log")));
            }
            self.apply(&entries)?;
            next = Vlsn(next.0 + entries.len() as u64);
        }
        Ok(())
    }
}
