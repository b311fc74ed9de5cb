//! Replays committed entries into the tree. Nothing here decides anything: the master did that.

use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, FileNumber};

use crate::codec::{Decoded, Decoder, Encode};
use crate::fault::Result;
use crate::log::Extent;
use crate::protector::ReaderGuard;
use crate::rows::Keys;
use crate::timeline::{MARK_INTERVAL_MS, Mark, Timeline};
use crate::tree::{Cursor, NodeStore, Position, Tree};
use crate::{Batch, DatabaseId, Entry, EntryKind, Fault, Meta, Record, Version, View};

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
    pub timeline: Arc<Timeline>,
    /// The file of the entry at the timeline's last mark.
    pub marked_file: Option<FileNumber>,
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
        Arc::new(View {
            store: self.store.clone(),
            root: self.tree.root().clone(),
            applied: self.applied.clone(),
            timeline: self.timeline.clone(),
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

    /// Applies one entry, and adds the tickets of its receipts to `receipts`.
    pub fn apply(&mut self, entry: &Entry, receipts: &mut Vec<u64>) -> Result<()> {
        if let Some(last) = self.applied.entry.filter(|last| last.vlsn >= entry.id.vlsn) {
            return Err(Fault::Integrity(format!("{} cannot be applied after {last}", entry.id)));
        }
        match entry.kind {
            EntryKind::Blank => {}
            EntryKind::Membership => {
                self.applied.membership = Some((entry.id, Bytes::copy_from_slice(&entry.payload)));
            }
            EntryKind::Batch => self.apply_batch(entry, receipts)?,
        }
        self.applied.entry = Some(entry.id);
        self.applied_bytes += entry.weight_bytes() as u64;
        Ok(())
    }

    fn apply_batch(&mut self, entry: &Entry, receipts: &mut Vec<u64>) -> Result<()> {
        let refuse = |what: String| Fault::Integrity(format!("{} {what}", entry.id));
        let payload_lsn = entry.payload_lsn().ok_or_else(|| refuse("is not in the log".into()))?;
        let batch =
            Batch::decode(&entry.payload).map_err(|what| self.store.log.damaged(payload_lsn, what))?;
        if batch.number != self.applied.batch + 1 {
            let last = self.applied.batch;
            return Err(refuse(format!("holds batch {}, which cannot follow batch {last}", batch.number)));
        }
        let Applied { revision, time_ms, .. } = self.applied;
        let is_far = self.marked_file != Some(payload_lsn.file())
            || time_ms / MARK_INTERVAL_MS != batch.time_ms / MARK_INTERVAL_MS;
        if is_far && revision > self.timeline.last().revision {
            Arc::make_mut(&mut self.timeline).push(Mark { vlsn: entry.id.vlsn, revision, time_ms });
            self.marked_file = Some(payload_lsn.file());
        }
        for (record, range) in batch.records {
            let revision = record.revision().unwrap_or(self.applied.revision);
            if revision < self.applied.revision {
                return Err(refuse(format!(
                    "goes back from revision {} to {revision}",
                    self.applied.revision
                )));
            }
            self.applied.revision = revision;
            match record {
                Record::Put { database, key, meta, .. } => {
                    let record = Extent { lsn: payload_lsn.plus(range.start), bytes: range.len() as u32 };
                    if database == DatabaseId::ACCESS {
                        self.access_revision = revision;
                    }
                    let old = if meta.writes == 1 { Meta::default() } else { self.meta_of(database, key)? };
                    self.change_deadlines(database, key, old, meta)?;
                    self.tree
                        .insert(Position::new(database, key, revision), Some(Version { meta, record }))?;
                }
                Record::Delete { database, key, .. } => {
                    let old = self.meta_of(database, key)?;
                    self.change_deadlines(database, key, old, Meta::default())?;
                    self.tree.insert(Position::new(database, key, revision), None)?;
                }
                Record::DeleteRange { database, start, end, .. } => {
                    let before = self.view();
                    let mut scan = before.scan(database, start, end, revision)?;
                    while let Some((key, version)) = scan.next_key()? {
                        self.change_deadlines(database, key, version.meta, Meta::default())?;
                        self.tree.insert(Position::new(database, key, revision), None)?;
                    }
                }
                Record::Horizon { revision, time_ms } => {
                    self.applied.horizon = revision;
                    self.applied.horizon_time_ms = self.applied.horizon_time_ms.max(time_ms);
                    Arc::make_mut(&mut self.timeline).move_horizon(revision);
                }
                Record::Receipt { ticket } => receipts.push(ticket),
                Record::Lease(lease) => self.set_lease(lease)?,
                Record::Revoke { lease, revision } => {
                    if self.revoke(lease)? != revision.is_some() {
                        return Err(refuse(format!("is wrong about whether lease {lease:x} has keys")));
                    }
                }
                Record::Expire { time_ms, .. } => self.expire(time_ms)?,
                Record::Retire { database, .. } => self.retire(database)?,
                Record::Revision { .. } => {}
            }
        }
        (self.applied.batch, self.applied.time_ms) = (batch.number, batch.time_ms);
        Ok(())
    }
}
