//! Opening a log. Only committed entries ever reach the tree, so there is nothing to undo.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use matchpoint_syncup::Period;
use matchpoint_vlsn::{FileNumber, Lsn, Stride, Vlsn};
use parking_lot::Mutex;

use crate::apply::applier::{Applied, Applier};
use crate::checkpoint::checkpointer::{Checkpoint, SavedTree};
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::disk::Disk;
use crate::engine::{Bookmark, Engine, Entries};
use crate::entries::cache::EntryCache;
use crate::entries::index::EntryIndex;
use crate::log::protector::Protector;
use crate::log::{FIRST_FILE, Files, FrameKind, LOG, Log, Scanner, first_frame};
use crate::snapshot;
use crate::space::{Gauge, Schedule};
use crate::tree::{NodeStore, Tree};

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
    /// Whether a log that a network restore had brought took the place of the node's own.
    pub restored: bool,
}

/// What a log holds, found without changing it.
pub(crate) struct RecoveryScan {
    pub files: Arc<Files>,
    pub tree: Option<SavedTree>,
    pub index: EntryIndex,
    /// At the end of the log.
    pub scanner: Scanner,
    pub scanned_bytes: u64,
    sizes: BTreeMap<FileNumber, u64>,
    /// Recovery needs every file from this one on.
    first_file: FileNumber,
}

impl RecoveryScan {
    /// Reads the checkpoint and all that follows it, and checks that no needed file is missing or short.
    pub fn take(files: Files, stride: Stride) -> Result<Self> {
        let (manifest, files) = (files.manifest(), Arc::new(files));
        let start = manifest.checkpoint.unwrap_or(first_frame(FIRST_FILE));
        let later_files = (start.file().next().0..=manifest.newest_file.0).map(FileNumber);
        let mut scanner = Scanner::new(&files, start, later_files)?.allowing_torn_tail();
        let (tree, mut index, expected) = match manifest.checkpoint {
            None => (None, EntryIndex::new(stride), BTreeMap::new()),
            Some(lsn) => {
                let frame =
                    scanner.next()?.filter(|frame| (frame.lsn, frame.kind) == (lsn, FrameKind::Checkpoint));
                let frame = frame.ok_or_else(|| files.damage(lsn, "the checkpoint here is unreadable"))?;
                let saved =
                    Checkpoint::decode(stride, &frame.body).map_err(|what| files.damage(lsn, what))?;
                (Some(saved.tree), saved.index, saved.sizes)
            }
        };
        let mut scanned_bytes = 0;
        while let Some(frame) = scanner.next()? {
            index.note_frame(&files, &frame)?;
            scanned_bytes += u64::from(frame.extent().bytes);
        }

        let mut sizes = files.sizes()?;
        sizes.retain(|&file, _| file <= manifest.newest_file);
        sizes.insert(manifest.newest_file, scanner.position().offset().into());
        let unapplied = tree.as_ref().and_then(|tree| index.first_file_after(&tree.applied));
        let first_file = unapplied.map_or(start.file(), |file| file.min(start.file()));
        let scan = Self { files, tree, index, scanner, scanned_bytes, sizes, first_file };
        for file in scan.needed_files().into_iter().filter(|&file| file < start.file()) {
            scan.check_size(file, expected.get(&file).copied())?;
        }
        Ok(scan)
    }

    /// The files of the tree, of the VLSN index, and of all that recovery reads.
    pub fn needed_files(&self) -> BTreeSet<FileNumber> {
        let of_tree = self.tree.iter().flat_map(|tree| tree.utilization.files());
        let of_index = self.index.vlsns.files(Vlsn(0)).map(|(file, _)| file);
        of_tree.chain(of_index).chain(self.sizes.range(self.first_file..).map(|(&file, _)| file)).collect()
    }

    pub fn size_of(&self, file: FileNumber) -> u64 {
        self.sizes[&file]
    }

    fn check_size(&self, file: FileNumber, expected: Option<u64>) -> Result<()> {
        let missing = || self.files.damage(Lsn::new(file, 0), "the file is missing");
        let size = *self.sizes.get(&file).ok_or_else(missing)?;
        let expected = match expected {
            Some(expected) => expected,
            None => self.files.reader(file.next())?.previous_size.into(),
        };
        if size != expected {
            let end = Lsn::new(file, size.min(expected) as u32);
            return Err(self.files.damage(end, format!("it has {size} bytes, but had {expected}")));
        }
        Ok(())
    }

    /// A protector that knows every file, with those reserved that the checkpoint does not need.
    pub fn protector(&self) -> Arc<Protector> {
        let protector = Protector::default();
        self.sizes.iter().for_each(|(&file, &size)| protector.grow(Lsn::new(file, size as u32)));
        self.index.vlsns.files(Vlsn(0)).for_each(|(file, last)| protector.note_entry(file, last));
        let is_live = |file| self.tree.as_ref().is_some_and(|tree| tree.utilization.of(file).is_some());
        protector.reserve(|file| file >= self.first_file || is_live(file));
        protector.into()
    }
}

impl Applier {
    pub fn new(log: Log, config: &Config, saved: Option<SavedTree>) -> Self {
        let guard = log.protector.protect_active().into();
        let store = Arc::new(NodeStore::new(log, config.clean_node_bytes()));
        let (applied, revisions, compressed, tree) = match saved {
            None => (Applied::default(), Arc::default(), 0, None),
            Some(SavedTree { applied, root, utilization, revisions, compressed }) => {
                (applied, revisions, compressed, Some((root, utilization)))
            }
        };
        let tree = Tree::new(store.clone(), config, tree);
        let (sampled_file, floor, has_deadlines) = (None, applied.horizon, None);
        Self {
            store,
            tree,
            applied,
            revisions,
            sampled_file,
            compressed,
            floor,
            has_deadlines,
            access_revision: 0,
            applied_bytes: 0,
            guard,
        }
    }
}

impl Engine {
    /// Opens the log on `disk`, or creates one, for which `salt` must be a random number.
    ///
    /// Damage in what it scans is reported before anything is changed.
    pub fn open(disk: Arc<dyn Disk>, config: Config, salt: u32) -> Result<(Self, Recovery)> {
        let restored = snapshot::swap_in(&disk, config.stride)?;
        let files = match Files::open(disk.clone(), LOG)? {
            Some(files) => files,
            None => Files::create(disk, LOG, salt)?,
        };
        let scan = RecoveryScan::take(files, config.stride)?;
        let protector = scan.protector();
        let RecoveryScan { files, tree, mut index, scanner, scanned_bytes, .. } = scan;
        let (torn_bytes, finished_rollback) = (scanner.torn_bytes(), index.periods.unfinished());
        if crate::planted!(IgnorePeriodsInRecovery) && finished_rollback.is_none() {
            index.periods = Arc::default();
        }

        let mut gauge = Gauge::default();
        gauge.measure(&**files.disk(), &config, protector.total_bytes())?;
        files.upgrade()?;
        let log = Log::resume(files, protector.clone(), &scanner, gauge.file_bytes(&config))?;
        let end = log.end();
        let applier = Applier::new(log, &config, tree);
        gauge.count(&applier.tree);
        let schedule = Schedule::new(&protector, index.first(), applier.revisions.first_vlsn());
        // Nothing is marked yet: the last process may have been killed before it marked its last sync.
        let entries = Entries {
            index,
            cache: EntryCache::new(config.entry_cache_bytes()),
            end,
            marked: Default::default(),
            first_saved: applier.revisions.first_vlsn(),
        };
        let engine = Self {
            schedule: Mutex::new(schedule),
            checkpoint: Mutex::new(None),
            view: Mutex::new(applier.view()),
            gauge: Mutex::new(gauge),
            store: applier.store.clone(),
            applier: applier.into(),
            entries: Mutex::new(entries),
            config,
            watched_revision: u64::MAX.into(),
            backlog_bytes: 0.into(),
            checkpointed_bytes: 0.into(),
            // What was scanned counts toward the next checkpoint, or restarts could put it off forever.
            applied_bytes: scanned_bytes.into(),
        };

        if let Some(period) = finished_rollback {
            engine.finish_rollback(period.start)?;
        }
        let replayed_entries = engine.replay_committed()?;
        Ok((engine, Recovery { scanned_bytes, replayed_entries, torn_bytes, finished_rollback, restored }))
    }

    fn replay_committed(&self) -> Result<u64> {
        let first = Vlsn::after(self.view().applied.entry.map(|id| id.vlsn));
        let end = Vlsn::after(self.entries.lock().index.committed);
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
