//! Takes checkpoints without stopping the writer.
//!
//! A checkpoint takes a view of the tree, and logs its dirty nodes in short steps. Meanwhile the writer
//! copies the nodes that it changes. The last step logs a frame that pairs two things:
//!
//! - the tree, as it was when the checkpoint began;
//! - the entry index, as it is when the frame is appended.
//!
//! So recovery scans only what follows the frame. Entries that were applied during the checkpoint lie before
//! the frame, and recovery finds them through the index.
//!
//! Invariants:
//!
//! - The manifest names a checkpoint only once its frame, and so every node before it, is durable.
//! - A file is reserved only after that, and only if neither the saved tree nor the writer's tree needs it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use matchpoint_vlsn::{FileNumber, Lsn};
use parking_lot::{Mutex, MutexGuard};

use crate::apply::applier::SavedTree;
use crate::apply::state_machine::StateMachine;
use crate::checkpoint::frame::Checkpoint;
use crate::common::fault::Result;
use crate::entries::entry_log::EntryLog;
use crate::log::protector::FileState;
use crate::log::{Extent, FrameDraft, FrameKind, Log};
use crate::read::view::View;
use crate::tree::utilization::Utilization;
use crate::tree::{Bounds, Child, count_images};

pub(crate) struct Checkpointer {
    log: Arc<Log>,
    entries: Arc<EntryLog>,
    state_machine: Arc<StateMachine>,
    step_bytes: usize,
    progress: Mutex<Option<Progress>>,
    /// How much had been appended at the last checkpoint.
    checkpointed_bytes: AtomicU64,
}

/// A checkpoint under way.
struct Progress {
    view: Arc<View>,
    utilization: Utilization,
    /// Recovery from this checkpoint needs every file from this one on. The records of entries that are not
    /// applied yet are not counted as live, so their files only look empty.
    first_file: FileNumber,
}

/// A checkpoint that recovery would start from.
pub(crate) struct DurableCheckpoint {
    pub tree: SavedTree,
    /// Where its frame starts.
    pub lsn: Lsn,
}

/// The right to take a checkpoint. While it is held nobody else takes a step of one, so no file is reserved.
pub(crate) struct CheckpointLock<'a> {
    checkpointer: &'a Checkpointer,
    progress: MutexGuard<'a, Option<Progress>>,
}

impl CheckpointLock<'_> {
    /// Starts or continues a checkpoint. Returns it once it is complete. Waits for the disk.
    ///
    /// If the volume is full, the checkpoint is dropped. The next one does not log the same nodes again.
    pub fn step(&mut self) -> Result<Option<DurableCheckpoint>> {
        self.checkpointer.log.fail_stop_unless_full(|| self.checkpointer.step(&mut self.progress))
    }

    /// Drops the checkpoint that is under way, with the old nodes that it keeps in memory.
    pub fn abandon(&mut self) {
        *self.progress = None;
    }

    /// Takes a whole checkpoint of everything applied so far. Waits for the disk.
    pub fn take_whole(&mut self) -> Result<DurableCheckpoint> {
        // An older checkpoint is dropped, but the nodes that it has logged are not logged again.
        self.abandon();
        loop {
            if let Some(complete) = self.step()? {
                return Ok(complete);
            }
        }
    }
}

impl Checkpointer {
    pub fn new(
        log: Arc<Log>,
        entries: Arc<EntryLog>,
        state_machine: Arc<StateMachine>,
        step_bytes: usize,
    ) -> Self {
        Self {
            log,
            entries,
            state_machine,
            step_bytes,
            progress: Mutex::new(None),
            checkpointed_bytes: 0.into(),
        }
    }

    pub fn lock(&self) -> CheckpointLock<'_> {
        CheckpointLock { checkpointer: self, progress: self.progress.lock() }
    }

    /// About how much a restart would now have to scan or replay.
    pub fn unsaved_bytes(&self) -> u64 {
        let logged_bytes =
            self.log.appended_bytes().saturating_sub(self.checkpointed_bytes.load(Ordering::Relaxed));
        logged_bytes.max(self.state_machine.unsaved_bytes())
    }

    fn step(&self, slot: &mut Option<Progress>) -> Result<Option<DurableCheckpoint>> {
        let progress = match slot.take() {
            Some(progress) => progress,
            None => self.begin()?,
        };
        let root = match progress.view.root()? {
            Child::Logged(root) => Some(*root),
            Child::Dirty(root) => {
                progress.view.store.write(root, Bounds::ROOT, &mut self.step_bytes.max(1))?
            }
        };
        match root {
            Some(root) => self.finish(progress, root.extent).map(Some),
            None => {
                // Syncing each step keeps any one sync short, and writers share those syncs.
                self.log.sync_through(self.log.end())?;
                *slot = Some(progress);
                Ok(None)
            }
        }
    }

    fn begin(&self) -> Result<Progress> {
        self.state_machine.with_applier(|applier| {
            self.state_machine.reset_unsaved_bytes();
            let first_file = self.entries.first_file_from(applier.applied.next_vlsn());
            Ok(Progress { view: applier.view(), utilization: applier.tree.utilization().clone(), first_file })
        })
    }

    /// Saves a tree whose nodes are all logged, and then reserves the files that nothing needs any more.
    fn finish(&self, progress: Progress, root: Extent) -> Result<DurableCheckpoint> {
        let Progress { view, mut utilization, first_file } = progress;
        count_images(view.root()?, &mut utilization);
        let tree = SavedTree {
            applied: view.applied.clone(),
            root,
            utilization,
            revisions: view.revisions.clone(),
            compressed: view.compressed,
            tombstones: view.tombstones.clone(),
        };
        drop(view);
        let lsn = self.save(&tree)?;

        self.state_machine.with_applier(|applier| {
            applier.tree.adopt_images()?;
            let trees = [&tree.utilization, applier.tree.utilization()];
            let is_needed = |file| file >= first_file || trees.iter().any(|tree| tree.of(file).is_some());
            self.log.protector.reserve(is_needed);
            applier.guard = self.log.protector.protect_active().into();
            self.state_machine.publish(applier);
            Ok(())
        })?;
        Ok(DurableCheckpoint { tree, lsn })
    }

    /// Logs the checkpoint's frame, and has recovery start from it.
    fn save(&self, tree: &SavedTree) -> Result<Lsn> {
        let mut files = self.log.protector.files();
        let oldest = Lsn::new(files[0].file, 0);
        // The newest file is still growing, so the checkpoint stores no size for it.
        files.pop();
        let full = files.iter().filter(|info| info.state != FileState::Condemned);
        let sizes = full.map(|info| (info.file, info.bytes)).collect();
        let frame = {
            let mut index = self.entries.index();
            Arc::make_mut(&mut index.periods).forget_before(oldest);
            self.log.append(FrameDraft::new(FrameKind::Checkpoint, 4096, |out| {
                Checkpoint::encode(out, tree, &index, &sizes)
            }))?
        };
        self.checkpointed_bytes.store(self.log.appended_bytes(), Ordering::Relaxed);
        let durable = self.log.sync_through(frame.end())?;
        assert!(durable >= frame.end(), "the manifest names only a durable checkpoint");
        self.log.files().set_checkpoint(frame.lsn)?;
        self.entries.set_first_checkpointed(tree.revisions.first_vlsn());
        Ok(frame.lsn)
    }
}
