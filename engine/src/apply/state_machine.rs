//! Shares the applier among threads, and publishes its views to readers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::applier::{Outcome, Publish, half_changed};
use super::decoded::DecodedEntry;
use crate::apply::applier::Applier;
use crate::common::fault::{Fault, Result};
use crate::entries::entry::Entry;
use crate::entries::entry_log::EntryLog;
use crate::log::Log;
use crate::read::view::View;
use crate::tree::Tree;

/// Applying this much takes about as long as handing it to another thread does.
const MAX_QUICK_BYTES: usize = 4 << 10;

/// The size of the writer's tree when it last changed.
#[derive(Clone, Copy)]
pub(crate) struct TreeSize {
    /// What the tree needs of the log: its records and its nodes.
    pub live_bytes: u64,
    pub node_bytes: u64,
    /// The memory of the nodes that have changed since they were last logged.
    pub dirty_bytes: u64,
}

impl TreeSize {
    fn of(tree: &Tree) -> Self {
        Self {
            live_bytes: tree.utilization().total_bytes(),
            node_bytes: tree.utilization().node_bytes(),
            dirty_bytes: tree.dirty_bytes() as u64,
        }
    }
}

/// Raft's state machine: the store as the applied entries have left it.
pub(crate) struct StateMachine {
    log: Arc<Log>,
    entries: Arc<EntryLog>,
    /// The standard mutex, because a panic in the middle of a change must poison the tree.
    applier: std::sync::Mutex<Applier>,
    view: Mutex<Arc<View>>,
    /// Kept apart from the applier, whose lock may be held while it waits for the disk.
    tree_size: Mutex<TreeSize>,
    /// How much has been applied since the last checkpoint began.
    unsaved_bytes: AtomicU64,
}

impl StateMachine {
    pub fn new(applier: Applier, entries: Arc<EntryLog>, unsaved_bytes: u64) -> Self {
        Self {
            log: applier.store.log.clone(),
            entries,
            view: Mutex::new(applier.view()),
            tree_size: Mutex::new(TreeSize::of(&applier.tree)),
            applier: applier.into(),
            unsaved_bytes: unsaved_bytes.into(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    /// A view of the writer's tree. Unlike the published one, it can be read while damage blocks an apply.
    /// May wait for the disk.
    pub fn newest_view(&self) -> Result<Arc<View>> {
        self.with_applier(|applier| Ok(applier.view()))
    }

    pub fn tree_size(&self) -> TreeSize {
        *self.tree_size.lock()
    }

    pub fn unsaved_bytes(&self) -> u64 {
        self.unsaved_bytes.load(Ordering::Relaxed)
    }

    /// A checkpoint calls this as it takes its view, inside [`with_applier`](Self::with_applier).
    pub fn reset_unsaved_bytes(&self) {
        self.unsaved_bytes.store(0, Ordering::Relaxed);
    }

    pub fn apply(&self, entries: &[Entry]) -> Result<Vec<u64>> {
        let outcome =
            self.with_applier(|applier| self.apply_with(applier, &DecodedEntry::all(&self.log, entries)?))?;
        self.log.write_if_backlogged()?;
        outcome.into()
    }

    pub fn apply_quickly(&self, entries: &[Entry]) -> Option<Result<Vec<u64>>> {
        if entries.iter().map(Entry::weight_bytes).sum::<usize>() > MAX_QUICK_BYTES {
            return None;
        }
        let applier = &mut *self.applier.try_lock().ok()?;
        let apply = || {
            let entries = DecodedEntry::all(&self.log, entries)?;
            if !applier.is_quick(&entries) {
                return Ok(None);
            }
            // Eviction may wait for the disk, so it is left to the next apply.
            applier.tree.may_evict = false;
            let applied = self.apply_with(applier, &entries);
            applier.tree.may_evict = true;
            applied.map(Some)
        };
        self.log.fail_stop(apply).transpose().map(|outcome| outcome?.into())
    }

    fn apply_with(&self, applier: &mut Applier, entries: &[DecodedEntry]) -> Result<Outcome> {
        if let Some(last) = entries.last() {
            self.entries.commit(last.entry.id.vlsn);
        }
        // If a reader holds the view, its nodes must be copied anyway. Publishing early would only make other
        // readers wait.
        let is_unread = Arc::strong_count(&self.view.lock()) == 1;
        let publish = if is_unread { Publish::EarlyIfPossible } else { Publish::After };
        let outcome = applier.apply(entries, publish, |view| self.show(view))?;
        if let Outcome::Applied(_) = outcome {
            let bytes = entries.iter().map(|decoded| decoded.entry.weight_bytes()).sum::<usize>();
            self.unsaved_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        }
        *self.tree_size.lock() = TreeSize::of(&applier.tree);
        Ok(outcome)
    }

    /// Runs `work` as the tree's writer. If it fails, the engine stops. Waits for the disk.
    pub fn with_applier<T>(&self, work: impl FnOnce(&mut Applier) -> Result<T>) -> Result<T> {
        // The fault is stored before the lock is released, so nobody gets a tree that it left half changed.
        match self.applier.lock() {
            Ok(mut applier) => self.log.fail_stop(|| work(&mut applier)),
            Err(_) => self.log.fail_stop(|| Err(half_changed())),
        }
    }

    /// Runs `work` as the tree's writer, and publishes the result. Damage that it meets does not stop the engine,
    /// so the tree must be consistent between any two of its changes. Waits for the disk.
    pub fn change_slots(&self, work: impl FnOnce(&mut Applier) -> Result<()>) -> Result<()> {
        self.with_applier(|applier| match work(applier) {
            result @ (Ok(()) | Err(Fault::Damage { .. })) => {
                self.publish(applier);
                Ok(result)
            }
            Err(fault) => Err(fault),
        })?
    }

    /// Takes back the view of an apply that was undone. Only recovery may, since nobody has seen that view.
    pub fn withdraw_view(&self) -> Result<()> {
        let view = self.newest_view()?;
        *self.view.lock() = view;
        Ok(())
    }

    /// Shows readers what [`with_applier`](Self::with_applier) has changed.
    pub fn publish(&self, applier: &Applier) {
        *self.tree_size.lock() = TreeSize::of(&applier.tree);
        self.show(applier.view());
    }

    /// An apply that was undone may have published its view already. Readers rely on views never going back, so
    /// that one stays, with reads that fail, until its entries have been applied again.
    fn show(&self, mut view: Arc<View>) {
        let mut shown = self.view.lock();
        if view.applied.next_vlsn() >= shown.applied.next_vlsn() {
            std::mem::swap(&mut *shown, &mut view);
        }
        // The other view is freed after the lock is released.
        drop(shown);
    }
}
