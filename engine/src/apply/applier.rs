//! Replays committed entries into the tree. Nothing here decides anything: the master did that.
//!
//! The published view shares every node with the writer, who must copy each that it changes. That is most of the
//! cost of scattered puts. So a few plain records are applied *in place*: the view that will show them is published
//! first, without its root, which frees the old one's nodes. A reader that needs the root meanwhile waits for it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, FileNumber, Lsn};

use crate::common::fault::{Fault, Result};
use crate::entries::entry::{Entry, EntryKind};
use crate::format::batch::{Batch, Meta, Record};
use crate::format::codec::{Decoded, Decoder, Encode};
use crate::log::nonblocking::cache_only;
use crate::log::protector::ReaderGuard;
use crate::log::{Extent, Log};
use crate::read::revision_index::{RevisionIndex, SAMPLE_INTERVAL_MS, Sample};
use crate::read::view::{Version, View};
use crate::tables::database::DatabaseId;
use crate::tables::rows::Keys;
use crate::tree::{Child, Cursor, NodeStore, Position, Tree};

/// Bounds how long a reader waits for a root.
const MAX_RECORDS_IN_PLACE: usize = 4096;
/// Enough to find that there are no deadlines.
const QUICK_STEPS: usize = 32;

/// What the applied entries add up to, apart from the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applied {
    pub entry: Option<EntryId>,
    /// The last membership entry, with its payload.
    pub membership: Option<(EntryId, Bytes)>,
    /// The number of the last batch, or 0.
    pub batch: u64,
    /// An empty store is at revision 1.
    pub revision: u64,
    /// The oldest revision that can be read, or 0 for all.
    pub horizon: u64,
    /// Group time: how long masters have been at work.
    pub time_ms: u64,
    /// What had expired by this group time is gone from the store's own tables.
    pub horizon_time_ms: u64,
}

impl Default for Applied {
    fn default() -> Self {
        Self {
            entry: None,
            membership: None,
            batch: 0,
            revision: 1,
            horizon: 0,
            time_ms: 0,
            horizon_time_ms: 0,
        }
    }
}

impl Applied {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_option(self.entry, Encode::put_id);
        out.put_option(self.membership.as_ref(), |out, (id, payload)| {
            out.put_id(*id);
            out.put_counted(payload);
        });
        for field in [self.batch, self.revision, self.horizon, self.time_ms, self.horizon_time_ms] {
            out.put_varint(field);
        }
    }

    pub(crate) fn decode(input: &mut Decoder) -> Decoded<Self> {
        Ok(Self {
            entry: input.option(Decoder::id)?,
            membership: input.option(|input| Ok((input.id()?, Bytes::copy_from_slice(input.counted()?))))?,
            batch: input.varint()?,
            revision: input.varint()?,
            horizon: input.varint()?,
            time_ms: input.varint()?,
            horizon_time_ms: input.added(Decoder::varint)?,
        })
    }
}

pub(crate) struct Applier {
    pub store: Arc<NodeStore>,
    pub tree: Tree,
    pub applied: Applied,
    pub revisions: Arc<RevisionIndex>,
    /// The file of the entry at the timeline's last mark.
    pub sampled_file: Option<FileNumber>,
    /// The horizon behind which the compressor has left nothing.
    pub compressed: u64,
    /// The horizon behind which it may have dropped something.
    pub floor: u64,
    /// Whether there is any lease or expiry, if that is known. Without one, a write need not look up its key.
    pub has_deadlines: Option<bool>,
    /// How much has been applied since the log was opened.
    pub applied_bytes: u64,
    pub access_revision: u64,
    /// Shared by the views of this epoch.
    pub guard: Arc<ReaderGuard>,
}

impl Applier {
    pub fn view(&self) -> Arc<View> {
        self.view_of(Ok(self.tree.root().clone()).into())
    }

    fn view_of(&self, root: OnceLock<Result<Child>>) -> Arc<View> {
        Arc::new(View {
            store: self.store.clone(),
            root,
            applied: self.applied.clone(),
            revisions: self.revisions.clone(),
            compressed: self.compressed,
            floor: self.floor,
            access_revision: self.access_revision,
            guard: self.guard.clone(),
        })
    }

    pub fn has_deadlines(&mut self) -> Result<bool> {
        if self.has_deadlines.is_none() {
            let has_rows = |table| -> Result<bool> {
                Ok(Keys::new((&self.store, self.tree.root()), table, &[], &[])?.next_key()?.is_some())
            };
            self.has_deadlines = Some(has_rows(DatabaseId::LEASES)? || has_rows(DatabaseId::EXPIRIES)?);
        }
        Ok(self.has_deadlines == Some(true))
    }

    /// A key's present lease and expiry time. The other fields may be left at zero.
    pub fn meta_of(&mut self, database: DatabaseId, key: &[u8]) -> Result<Meta> {
        if database.is_table() || !self.has_deadlines()? {
            return Ok(Meta::default());
        }
        let newest = Position::new(database, key, u64::MAX);
        let cursor = Cursor::new(&self.store, self.tree.root(), newest)?;
        let found = cursor.current().filter(|(position, _)| position.has_key_of(newest));
        Ok(found.and_then(|(_, version)| version).map_or_else(Meta::default, |version| version.meta))
    }

    fn change_deadlines(&mut self, database: DatabaseId, key: &[u8], old: Meta, new: Meta) -> Result<()> {
        self.reattach(database, key, old.lease, new.lease)?;
        self.reschedule(database, key, old.expires_at_ms, new.expires_at_ms)
    }

    /// Applies entries, and returns the tickets of their receipts. It shows the result, and if it `may_work_in_place`
    /// it may do so beforehand.
    pub fn apply(
        &mut self,
        entries: &[DecodedEntry],
        may_work_in_place: bool,
        show: impl FnOnce(Arc<View>),
    ) -> Result<Vec<u64>> {
        let records = || entries.iter().flat_map(DecodedEntry::records);
        let is_plain = |(record, _)| {
            matches!(record, Record::Put { .. } | Record::Delete { .. } | Record::Receipt { .. })
        };
        let is_in_place =
            may_work_in_place && records().nth(MAX_RECORDS_IN_PLACE).is_none() && records().all(is_plain);

        let mut receipts = Vec::new();
        for decoded @ DecodedEntry { entry, batch } in entries {
            self.begin(entry, batch.as_ref())?;
            for (record, extent) in decoded.records() {
                self.note(entry.id, record, &mut receipts)?;
                if !is_in_place {
                    self.change(entry.id, record, extent)?;
                }
            }
            self.end(entry, batch.as_ref());
        }
        let Some(last) = entries.last().filter(|_| is_in_place) else {
            show(self.view());
            return Ok(receipts);
        };
        let pending = PendingView(self.view_of(OnceLock::new()));
        show(pending.0.clone());
        let changed = records().try_for_each(|(record, extent)| self.change(last.entry.id, record, extent));
        _ = pending.0.root.set(changed.clone().map(|()| self.tree.root().clone()));
        changed.map(|()| receipts)
    }

    /// Whether the entries are puts and deletes that read nothing from the log, and find room in the tree.
    pub fn is_quick(&mut self, entries: &[DecodedEntry]) -> bool {
        let has_deadlines = cache_only(QUICK_STEPS, || self.has_deadlines());
        let is_quick = |(record, _)| match record {
            Record::Put { database, key, meta, .. } => {
                (database.is_table() || (meta.lease, meta.expires_at_ms) == (0, 0))
                    && self.tree.is_dirty_at(Position::new(database, key, meta.revision))
            }
            Record::Delete { database, key, revision } => {
                self.tree.is_dirty_at(Position::new(database, key, revision))
            }
            Record::Receipt { .. } => true,
            _ => false,
        };
        has_deadlines == Ok(Ok(false))
            && !self.tree.is_over_budget()
            && entries.iter().all(|entry| entry.batch.is_some() && entry.records().all(is_quick))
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
            (self.applied.batch, self.applied.time_ms) = (batch.number, batch.time_ms);
        } else if entry.kind == EntryKind::Membership {
            self.applied.membership = Some((entry.id, Bytes::copy_from_slice(&entry.payload)));
        }
        self.applied.entry = Some(entry.id);
        self.applied_bytes += entry.weight_bytes() as u64;
    }

    /// Does what a record does outside the tree.
    fn note(&mut self, id: EntryId, record: Record, receipts: &mut Vec<u64>) -> Result<()> {
        let (before, revision) = (self.applied.revision, record.revision().unwrap_or(self.applied.revision));
        if revision < before {
            return Err(refusal(id, format!("goes back from revision {before} to {revision}")));
        }
        self.applied.revision = revision;
        match record {
            Record::Put { database: DatabaseId::ACCESS, .. } => self.access_revision = revision,
            Record::Horizon { revision, time_ms } => {
                self.applied.horizon = revision;
                self.applied.horizon_time_ms = self.applied.horizon_time_ms.max(time_ms);
                Arc::make_mut(&mut self.revisions).move_horizon(revision);
            }
            Record::Receipt { ticket } => receipts.push(ticket),
            _ => {}
        }
        Ok(())
    }

    /// Does what it does to the tree. For a plain record, that does not depend on what has been noted.
    fn change(&mut self, id: EntryId, record: Record, extent: Extent) -> Result<()> {
        match record {
            Record::Put { database, key, meta, .. } => {
                let old = if meta.writes == 1 { Meta::default() } else { self.meta_of(database, key)? };
                self.change_deadlines(database, key, old, meta)?;
                self.tree.insert(
                    Position::new(database, key, meta.revision),
                    Some(Version { meta, record: extent }),
                )?;
            }
            Record::Delete { database, key, revision } => {
                let old = self.meta_of(database, key)?;
                self.change_deadlines(database, key, old, Meta::default())?;
                self.tree.insert(Position::new(database, key, revision), None)?;
            }
            Record::DeleteRange { database, start, end, revision } => {
                let before = self.view();
                let mut scan = before.scan(database, start, end, revision)?;
                while let Some((key, version)) = scan.next_key()? {
                    self.change_deadlines(database, key, version.meta, Meta::default())?;
                    self.tree.insert(Position::new(database, key, revision), None)?;
                }
            }
            Record::Lease(lease) => self.set_lease(lease)?,
            Record::Revoke { lease, revision } => {
                if self.revoke(lease)? != revision.is_some() {
                    return Err(refusal(id, format!("is wrong about whether lease {lease:x} has keys")));
                }
            }
            Record::Expire { time_ms, .. } => self.expire(time_ms)?,
            Record::Retire { database, .. } => self.retire(database)?,
            Record::Horizon { .. } | Record::Receipt { .. } | Record::Revision { .. } => {}
        }
        Ok(())
    }
}

fn refusal(id: EntryId, what: String) -> Fault {
    Fault::Integrity(format!("{id} {what}"))
}

pub(crate) fn half_changed() -> Fault {
    Fault::Integrity("a panic left the tree half changed".into())
}

/// An entry whose records are decoded, and match their checksums.
pub(crate) struct DecodedEntry<'a> {
    pub entry: &'a Entry,
    batch: Option<LoggedBatch<'a>>,
}

struct LoggedBatch<'a> {
    batch: Batch<'a>,
    /// Where the log has its payload.
    lsn: Lsn,
}

impl<'a> DecodedEntry<'a> {
    pub fn all(log: &Log, entries: &'a [Entry]) -> Result<Vec<Self>> {
        let verify = |entry: &'a Entry| {
            if entry.kind != EntryKind::Batch {
                return Ok(Self { entry, batch: None });
            }
            let lsn = entry.payload_lsn().ok_or_else(|| refusal(entry.id, "is not in the log".into()))?;
            let batch = Batch::decode(&entry.payload).map_err(|what| log.damaged(lsn, what))?;
            Ok(Self { entry, batch: Some(LoggedBatch { batch, lsn }) })
        };
        entries.iter().map(verify).collect()
    }

    fn records(&self) -> impl Iterator<Item = (Record<'a>, Extent)> {
        self.batch.iter().flat_map(|LoggedBatch { batch, lsn }| {
            let extent =
                |range: &Range<usize>| Extent { lsn: lsn.plus(range.start), bytes: range.len() as u32 };
            batch.records.iter().map(move |(record, range)| (*record, extent(range)))
        })
    }
}

/// A published view that has yet to get its root. Not even a panic leaves its readers waiting.
struct PendingView(Arc<View>);

impl Drop for PendingView {
    fn drop(&mut self) {
        self.0.root.get_or_init(|| Err(half_changed()));
    }
}
