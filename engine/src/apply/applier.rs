//! What each kind of record does to the tree and to the applied state.
//!
//! The published view shares every node with the writer, so the writer must copy each node that it changes.
//! That copying is most of the cost of scattered puts. To avoid it, a small group of *plain* records (puts,
//! deletes and receipts) is applied *in place*:
//!
//! 1. The view that will show the records is published first, with no root yet.
//! 2. That drops the old view, so the writer is the only owner of the nodes, and changes them without a copy.
//! 3. The new view gets its root. A reader that needs the root before then waits for it.
//!
//! An apply that meets a damaged node is undone, and can be tried again once the node is repaired.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, FileNumber};

use super::bulk_delete::Deletes;
use super::decoded::{DecodedEntry, LoggedBatch, refusal};
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::common::span::Span;
use crate::entries::entry::{Entry, EntryKind};
use crate::format::batch::{Meta, Record};
use crate::format::database_id::DatabaseId;
use crate::log::nonblocking::cache_only;
use crate::log::protector::ReaderGuard;
use crate::log::{Extent, Log};
use crate::read::applied::Applied;
use crate::read::revision_index::{RevisionIndex, SAMPLE_INTERVAL_MS, Sample};
use crate::read::view::View;
use crate::tables::database::retire;
use crate::tables::row_history::RowHistory;
use crate::tables::{Tables, leases};
use crate::tree::utilization::Utilization;
use crate::tree::{Child, NodeStore, Position, Tombstones, Tree, Version};

/// Bounds how long a reader waits for a root.
const MAX_RECORDS_IN_PLACE: usize = 4096;
/// Enough steps for a cache-only read to find a key's lease and expiry time.
const QUICK_STEPS: usize = 32;

/// An applier's state as a checkpoint stores it.
#[derive(Clone)]
pub(crate) struct SavedTree {
    pub applied: Applied,
    pub root: Extent,
    pub utilization: Utilization,
    pub revisions: Arc<RevisionIndex>,
    pub compressed: u64,
    pub tombstones: Arc<Tombstones>,
}

/// When the view that shows some entries is published.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Publish {
    /// Once the tree has changed.
    After,
    /// Before the tree changes, if the entries can be applied in place.
    EarlyIfPossible,
}

/// How an apply has ended that leaves the tree whole.
pub(super) enum Outcome {
    /// With the tickets of the entries' receipts.
    Applied(Vec<u64>),
    /// It met this damage, and has changed nothing.
    Undone(Fault),
}

impl From<Outcome> for Result<Vec<u64>> {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Applied(receipts) => Ok(receipts),
            Outcome::Undone(damage) => Err(damage),
        }
    }
}

/// The one writer of the tree, with all else that applied entries add up to.
pub(crate) struct Applier {
    pub store: Arc<NodeStore>,
    pub tree: Tree,
    pub tombstones: Arc<Tombstones>,
    /// False while the volume is short, so that a delete uses the room that was kept for it at once.
    pub may_leave_tombstones: bool,
    step_keys: usize,
    pub(super) tables: Tables,
    pub row_history: RowHistory,
    pub applied: Applied,
    pub revisions: Arc<RevisionIndex>,
    /// The file of the entry at the last sample of `revisions`.
    sampled_file: Option<FileNumber>,
    /// The compressor has dropped every version that this revision and later ones do not see.
    pub compressed: u64,
    /// The compressor may have dropped versions that revisions before this one see. It is ahead of
    /// `compressed` while a cleaner run is under way.
    pub floor: u64,

    /// How much has been applied since the log was opened.
    pub applied_bytes: u64,
    access_revision: u64,
    /// Keeps the files that views may read. Each checkpoint replaces it.
    pub guard: Arc<ReaderGuard>,
}

impl Applier {
    /// Starts from a checkpoint's tree, or from an empty one.
    pub fn new(log: Arc<Log>, config: &Config, saved: Option<SavedTree>) -> Self {
        let guard = log.protector.protect_active().into();
        let store = Arc::new(NodeStore::new(log, config.clean_node_bytes()));
        let tombstones = saved.as_ref().map(|saved| saved.tombstones.clone()).unwrap_or_default();
        let (applied, revisions, compressed, tree) = match saved {
            None => (Applied::default(), Arc::default(), 0, None),
            Some(SavedTree { applied, root, utilization, revisions, compressed, .. }) => {
                (applied, revisions, compressed, Some((root, utilization)))
            }
        };
        Self {
            tree: Tree::new(store.clone(), config, tree),
            store,
            tombstones,
            may_leave_tombstones: false,
            step_keys: config.step_keys(),
            tables: Tables::default(),
            row_history: RowHistory::new(applied.next_vlsn()),
            floor: applied.horizon,
            applied,
            revisions,
            sampled_file: None,
            compressed,
            applied_bytes: 0,
            access_revision: 0,
            guard,
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view_of(Ok(self.tree.root().clone()).into())
    }

    fn view_of(&self, root: OnceLock<Result<Child>>) -> Arc<View> {
        Arc::new(View {
            store: self.store.clone(),
            root,
            tombstones: self.tombstones.clone(),
            applied: self.applied.clone(),
            revisions: self.revisions.clone(),
            compressed: self.compressed,
            floor: self.floor,
            access_revision: self.access_revision,
            guard: self.guard.clone(),
        })
    }

    /// Applies all the entries or none. `show` publishes the view of the result. If they are undone after
    /// that, every read of the view fails with the damage.
    pub(super) fn apply(
        &mut self,
        entries: &[DecodedEntry],
        publish: Publish,
        show: impl FnOnce(Arc<View>),
    ) -> Result<Outcome> {
        let applied = self.applied.clone();
        let revisions = self.revisions.clone();
        let tombstones = self.tombstones.clone();
        let Self { sampled_file, applied_bytes, access_revision, .. } = *self;
        match self.apply_or_break_off(entries, publish, show) {
            Ok(receipts) => {
                self.keep_changes();
                Ok(Outcome::Applied(receipts))
            }
            Err(damage @ Fault::Damage { .. }) => {
                if !self.tree.undo()? {
                    return Err(damage);
                }
                self.tables = Tables::default();
                self.applied = applied;
                self.revisions = revisions;
                self.tombstones = tombstones;
                self.sampled_file = sampled_file;
                self.applied_bytes = applied_bytes;
                self.access_revision = access_revision;
                Ok(Outcome::Undone(damage))
            }
            Err(fault) => Err(fault),
        }
    }

    fn keep_changes(&mut self) {
        self.row_history.extend(self.tree.journal(), self.applied.next_vlsn());
        self.tree.clear_journal();
    }

    /// Counts the rows that `work` changes as changed by the last entry, for a member that is still before it.
    pub fn as_last_entry(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.applied.entry.inspect(|id| self.tree.journal_as(id.vlsn));
        let result = work(self);
        self.keep_changes();
        result
    }

    /// Returns the tickets of the entries' receipts.
    fn apply_or_break_off(
        &mut self,
        entries: &[DecodedEntry],
        publish: Publish,
        show: impl FnOnce(Arc<View>),
    ) -> Result<Vec<u64>> {
        let records = || entries.iter().flat_map(DecodedEntry::records);
        let is_plain = |(record, _)| {
            matches!(record, Record::Put { .. } | Record::Delete { .. } | Record::Receipt { .. })
        };
        let is_in_place = publish == Publish::EarlyIfPossible
            && records().nth(MAX_RECORDS_IN_PLACE).is_none()
            && records().all(is_plain);

        let deletes = &mut Deletes::new(entries, self.step_keys);
        let mut receipts = Vec::new();
        for decoded @ DecodedEntry { entry, batch } in entries {
            self.begin(entry, batch.as_ref())?;
            for (record, extent) in decoded.records() {
                self.note(entry.id, record, &mut receipts)?;
                if !is_in_place {
                    self.change(entry.id, record, extent, deletes)?;
                }
            }
            self.end(entry, batch.as_ref());
        }
        if !is_in_place || entries.is_empty() {
            show(self.view());
            return Ok(receipts);
        }
        let pending = PendingView(self.view_of(OnceLock::new()));
        show(pending.0.clone());
        let changed = entries.iter().try_for_each(|decoded| {
            decoded
                .records()
                .try_for_each(|(record, extent)| self.change(decoded.entry.id, record, extent, deletes))
        });
        let root = changed.clone().map(|()| self.tree.root().clone());
        assert!(pending.0.root.set(root).is_ok(), "only the applier gives a view its root");
        changed.map(|()| receipts)
    }

    /// Whether the entries are puts and deletes that read nothing from the log, and need no eviction.
    pub(super) fn is_quick(&mut self, entries: &[DecodedEntry]) -> bool {
        let Self { tables, tree, tombstones, .. } = self;
        // A change of a key's lease or expiry time changes rows, whose leaves may have to be read.
        let mut is_quick_change = |position: Position, new: Meta| {
            let Position { database, key, .. } = position;
            let old = match new.writes {
                1 => Ok(Ok(Meta::default())),
                _ => cache_only(QUICK_STEPS, || tables.deadlines_of(tree, tombstones, database, key)),
            };
            let is_alike = |old: Meta| (old.lease, old.expires_at_ms) == (new.lease, new.expires_at_ms);
            tree.is_dirty_at(position)
                && (database.is_table() || old.is_ok_and(|old| old.is_ok_and(is_alike)))
        };
        let mut is_quick = |(record, _)| match record {
            Record::Put { database, key, meta, .. } => {
                is_quick_change(Position::new(database, key, meta.revision), meta)
            }
            Record::Delete { database, key, revision } => {
                is_quick_change(Position::new(database, key, revision), Meta::default())
            }
            Record::Receipt { .. } => true,
            _ => false,
        };
        !tree.is_over_budget()
            && entries.iter().all(|entry| entry.batch.is_some() && entry.records().all(&mut is_quick))
    }

    fn begin(&mut self, entry: &Entry, batch: Option<&LoggedBatch>) -> Result<()> {
        if let Some(last) = self.applied.entry.filter(|last| last.vlsn >= entry.id.vlsn) {
            return Err(refusal(entry.id, format!("cannot be applied after {last}")));
        }
        let Some(LoggedBatch { batch, lsn }) = batch else { return Ok(()) };
        let Applied { revision, time_ms, batch: last, .. } = self.applied;
        if batch.number != last + 1 {
            return Err(refusal(
                entry.id,
                format!("holds batch {}, which cannot follow batch {last}", batch.number),
            ));
        }
        let is_far = self.sampled_file != Some(lsn.file())
            || time_ms / SAMPLE_INTERVAL_MS != batch.time_ms / SAMPLE_INTERVAL_MS;
        if is_far && revision > self.revisions.last().revision {
            Arc::make_mut(&mut self.revisions).push(Sample { vlsn: entry.id.vlsn, revision, time_ms });
            self.sampled_file = Some(lsn.file());
        }
        Ok(())
    }

    fn end(&mut self, entry: &Entry, batch: Option<&LoggedBatch>) {
        if let Some(LoggedBatch { batch, .. }) = batch {
            self.applied.batch = batch.number;
            self.applied.time_ms = batch.time_ms;
        } else if entry.kind == EntryKind::Membership {
            self.applied.membership = Some((entry.id, Bytes::copy_from_slice(&entry.payload)));
        }
        self.applied.entry = Some(entry.id);
        self.applied_bytes += entry.weight_bytes() as u64;
    }

    /// A repair may have taken a later horizon from another member, ahead of the entry that sets it.
    pub fn raise_horizon(&mut self, revision: u64) {
        if revision >= self.applied.horizon {
            self.applied.horizon = revision;
            Arc::make_mut(&mut self.revisions).move_horizon(revision);
        }
    }

    /// Applies a record's effects on the counters, and leaves the tree alone.
    fn note(&mut self, id: EntryId, record: Record, receipts: &mut Vec<u64>) -> Result<()> {
        let before = self.applied.revision;
        let revision = record.revision().unwrap_or(before);
        if revision < before {
            return Err(refusal(id, format!("goes back from revision {before} to {revision}")));
        }
        self.applied.revision = revision;
        match record {
            Record::Put { database: DatabaseId::ACCESS, .. } => self.access_revision = revision,
            Record::Horizon { revision, time_ms } => {
                self.raise_horizon(revision);
                self.applied.horizon_time_ms = self.applied.horizon_time_ms.max(time_ms);
            }
            Record::Receipt { ticket } => receipts.push(ticket),
            _ => {}
        }
        Ok(())
    }

    /// Applies a record's effects on the tree. For a plain record these do not depend on the counters, so
    /// they may come after [`note`](Self::note) has seen later records.
    fn change(&mut self, id: EntryId, record: Record, extent: Extent, deletes: &mut Deletes) -> Result<()> {
        self.tree.journal_as(id.vlsn);
        match record {
            Record::Put { database, key, meta, .. } => {
                let old = if meta.writes == 1 {
                    Meta::default()
                } else {
                    self.tables.deadlines_of(&self.tree, &self.tombstones, database, key)?
                };
                self.tables.change_deadlines(&mut self.tree, database, key, old, meta)?;
                self.tree.insert(
                    Position::new(database, key, meta.revision),
                    Some(Version { meta, record: extent }),
                )?;
            }
            Record::Delete { database, key, revision } => {
                let old = self.tables.deadlines_of(&self.tree, &self.tombstones, database, key)?;
                self.tables.change_deadlines(&mut self.tree, database, key, old, Meta::default())?;
                self.tree.insert(Position::new(database, key, revision), None)?;
            }
            Record::DeleteRange { database, start, end, revision } => {
                let keys =
                    Span { start: Bytes::copy_from_slice(start), end: end.map(Bytes::copy_from_slice) };
                self.delete_range(database, &keys, revision, deletes)?;
            }
            Record::Lease(lease) => {
                // A new lease with a revoked one's id shares its rows, and may remove them.
                if !self.tombstones.is_empty()
                    && leases::find(self.tree.reader(), lease.id)?.is_none()
                    && self.tombstones.rely_on_rows_of(lease.id)
                {
                    Arc::make_mut(&mut self.tombstones).distrust_rows(|revoked| revoked == lease.id);
                }
                self.tables.set_lease(&mut self.tree, lease)?;
            }
            Record::Revoke { lease, revision } => {
                let had_keys = self.revoke(lease, deletes)?;
                if had_keys != revision.is_some() {
                    return Err(refusal(id, format!("is wrong about whether lease {lease:x} has keys")));
                }
            }
            Record::Expire { time_ms, .. } => {
                self.tables.expire(&mut self.tree, &self.tombstones, time_ms, self.applied.revision)?
            }
            Record::Retire { database, .. } => retire(&mut self.tree, database, self.applied.revision)?,
            Record::Horizon { .. } | Record::Receipt { .. } | Record::Revision { .. } => {}
        }
        Ok(())
    }
}

pub(super) fn half_changed() -> Fault {
    Fault::Integrity("a panic left the tree half changed".into())
}

/// A published view that has no root yet. If a panic drops it, its readers get a fault instead of waiting for
/// ever.
struct PendingView(Arc<View>);

impl Drop for PendingView {
    fn drop(&mut self) {
        self.0.root.get_or_init(|| Err(half_changed()));
    }
}
