//! Opening a log. Only committed entries ever reach the tree, so there is nothing to undo.

use std::sync::Arc;

use matchpoint_syncup::Period;
use matchpoint_vlsn::Vlsn;
use parking_lot::Mutex;

use crate::apply::Applier;
use crate::checkpoint::Checkpoint;
use crate::disk::Disk;
use crate::engine::Entries;
use crate::fault::Result;
use crate::ledger::Ledger;
use crate::log::{Files, FrameKind, Log, Scanner};
use crate::tail::Tail;
use crate::tree::{NodeStore, Tree};
use crate::{Applied, Bookmark, Config, Engine, Fault};

const REPLAY_CHUNK_BYTES: usize = 4 << 20;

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
}

impl Engine {
    /// Opens the log on `disk`, or creates one, for which `salt` must be a random number.
    ///
    /// Damage in what it scans is reported before anything is changed.
    pub fn open(disk: Arc<dyn Disk>, config: Config, salt: u32) -> Result<(Self, Recovery)> {
        let files = Arc::new(match Files::open(disk.clone())? {
            Some(files) => files,
            None => Files::create(disk, salt)?,
        });
        let manifest = files.manifest();
        let mut scanner =
            Scanner::new(&files, manifest.checkpoint.unwrap_or(files.start()), manifest.newest_file)?;
        let (mut ledger, applied, saved_tree) = match manifest.checkpoint {
            None => (Ledger::new(config.stride), Applied::default(), None),
            Some(lsn) => {
                let frame =
                    scanner.next()?.filter(|frame| (frame.lsn, frame.kind) == (lsn, FrameKind::Checkpoint));
                let frame = frame.ok_or_else(|| files.damage(lsn, "the checkpoint here is unreadable"))?;
                let saved =
                    Checkpoint::decode(config.stride, &frame.body).map_err(|what| files.damage(lsn, what))?;
                (saved.ledger, saved.applied, Some((saved.root, saved.utilization)))
            }
        };

        let mut report = Recovery::default();
        while let Some(frame) = scanner.next()? {
            ledger.note_frame(&files, &frame)?;
            report.scanned_bytes += u64::from(frame.extent().bytes);
        }
        report.torn_bytes = scanner.torn_bytes();
        report.finished_rollback = ledger.periods.unfinished();
        if crate::planted!(IgnorePeriodsInRecovery) && report.finished_rollback.is_none() {
            ledger.periods = Arc::default();
        }

        let log = Log::resume(files, &scanner, config.file_bytes)?;
        let checkpointed_bytes = log.size_bytes() - report.scanned_bytes;
        // Nothing is marked yet: the last process may have been killed before it marked its last sync.
        let entries = Entries {
            ledger,
            tail: Tail::new(config.tail_bytes()),
            end: log.end(),
            marked: Default::default(),
        };
        let store = Arc::new(NodeStore::new(log, config.clean_node_bytes()));
        let applier =
            Applier { tree: Tree::new(store.clone(), &config, saved_tree), store: store.clone(), applied };
        let engine = Self {
            checkpoint: Mutex::new(None),
            view: Mutex::new(applier.view()),
            live_bytes: applier.tree.utilization().total_bytes().into(),
            applier: applier.into(),
            entries: Mutex::new(entries),
            store,
            config,
            checkpointed_bytes: checkpointed_bytes.into(),
            applied_bytes: 0.into(),
        };

        if let Some(period) = report.finished_rollback {
            engine.finish_rollback(period.start)?;
        }
        report.replayed_entries = engine.replay_committed()?;
        Ok((engine, report))
    }

    fn replay_committed(&self) -> Result<u64> {
        let first = Vlsn::after(self.view().applied.entry.map(|id| id.vlsn));
        let end = Vlsn::after(self.entries.lock().ledger.committed);
        let (mut next, mut bookmark) = (first, Bookmark::default());
        while next < end {
            let entries = self.read(next..end, REPLAY_CHUNK_BYTES, &mut bookmark)?;
            if entries.first().map(|entry| entry.id.vlsn) != Some(next) {
                return Err(Fault::Integrity(format!("VLSN {next} is neither in the tree nor in the log")));
            }
            self.apply(&entries)?;
            next = Vlsn(next.0 + entries.len() as u64);
        }
        Ok(next.0 - first.0)
    }
}
