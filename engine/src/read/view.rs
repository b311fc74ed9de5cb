//! A view: the store after one applied entry, with every revision in it back to the horizon.
//!
//! The *horizon* is the oldest revision that can be read. etcd calls it the compact revision.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::common::fault::Result;
use crate::common::span::Span;
use crate::format::batch::Record;
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::log::nonblocking;
use crate::log::nonblocking::ReadResult;
use crate::log::protector::{FileHolder, ReaderGuard, RevokeCallback};
use crate::read::applied::Applied;
use crate::read::revision_index::RevisionIndex;
use crate::tree::{Child, Cursor, NodeStore, Position, TreeRef, Version, last_before};

/// The store as it was after some entry was applied. It never changes and takes no lock, and the
/// files that it reads stay until it is dropped. Whatever reads its keys waits for the disk.
pub struct View {
    pub(crate) store: Arc<NodeStore>,
    /// Empty while the view's own entries are still being applied to it.
    pub(crate) root: OnceLock<Result<Child>>,
    pub(crate) applied: Applied,
    pub(crate) revisions: Arc<RevisionIndex>,
    pub(crate) compressed: u64,
    /// The compressor has dropped nothing that this revision or a later one sees, even if the horizon has
    /// passed it.
    pub(crate) floor: u64,
    pub(crate) access_revision: u64,
    pub(crate) guard: Arc<ReaderGuard>,
}

impl View {
    pub fn applied(&self) -> &Applied {
        &self.applied
    }

    /// The last revision that has written to [`DatabaseId::ACCESS`] since the log was opened, or 0. It tells
    /// whether a copy of that table is current, with no look at the disk.
    pub fn access_revision(&self) -> u64 {
        self.access_revision
    }

    pub(crate) fn root(&self) -> ReadResult<&Child> {
        if self.root.get().is_none() && nonblocking::is_cache_only() {
            return Err(nonblocking::give_up().into());
        }
        Ok(self.root.wait().as_ref().map_err(Clone::clone)?)
    }

    pub(crate) fn tree(&self) -> ReadResult<TreeRef<'_>> {
        Ok(TreeRef { store: &self.store, root: self.root()? })
    }

    /// A group time no later than that at which `revision` was written.
    pub fn time_of(&self, revision: u64) -> u64 {
        self.revisions.time_of(revision)
    }

    /// A revision that had been written by group time `time_ms`, or 0.
    pub fn revision_at(&self, time_ms: u64) -> u64 {
        if self.applied.time_ms <= time_ms {
            self.applied.revision
        } else {
            self.revisions.revision_at(time_ms)
        }
    }

    /// Names a long scan as the holder of this view's files. `revoke` is called if the disk runs short.
    pub fn protect_for_scan(&self, revoke: RevokeCallback) -> ReaderGuard {
        self.guard.share(FileHolder::Scan, Some(revoke))
    }

    /// The version of `key` that `revision` sees.
    pub fn get(&self, database: DatabaseId, key: &[u8], revision: u64) -> Result<Option<Version>> {
        let cursor = self.tree()?.seek(Position::new(database, key, revision))?;
        let found = cursor.current().filter(|(found, _)| (found.database, found.key) == (database, key));
        let version = found.and_then(|(_, version)| version);
        Ok(version.filter(|version| !version.meta.has_lapsed(database, self.applied.horizon_time_ms)))
    }

    /// The keys that `revision` sees, in order, from `start` up to `end` (excluded) or to the last.
    pub fn scan<'a>(
        &'a self,
        database: DatabaseId,
        start: &[u8],
        end: Option<&'a [u8]>,
        revision: u64,
    ) -> Result<Scan<'a>> {
        let cursor = self.tree()?.seek(Position::new(database, start, revision))?;
        let time_ms = self.applied.horizon_time_ms;
        Ok(Scan { cursor, database, end, revision, time_ms, key: Vec::new(), returned: false, steps: 0 })
    }

    /// The last of `keys` that `revision` sees.
    pub fn last(&self, database: DatabaseId, keys: &Span, revision: u64) -> Result<Option<(Bytes, Version)>> {
        let mut end = keys.end.clone();
        loop {
            let before = |position: Position| {
                position.database < database
                    || (position.database == database && end.as_ref().is_none_or(|end| position.key < end))
            };
            let slot = last_before(&self.store, self.root()?, &before)?;
            let slot = slot.as_ref().map(|slot| slot.borrow());
            let Some(slot) = slot.filter(|slot| slot.database == database && slot.key >= keys.start) else {
                return Ok(None);
            };
            let key = Bytes::copy_from_slice(slot.key);
            if let Some(version) = self.get(database, &key, revision)? {
                return Ok(Some((key, version)));
            }
            end = Some(key);
        }
    }

    /// The first of `keys` that was written or deleted after `revision`, which is not behind the horizon.
    /// Adds the number of keys that it looks at to `steps`.
    pub fn first_change(
        &self,
        database: DatabaseId,
        keys: &Span,
        revision: u64,
        steps: &mut u64,
    ) -> Result<Option<Bytes>> {
        if revision >= self.applied.revision {
            return Ok(None);
        }
        let mut cursor = self.tree()?.seek(Position::new(database, &keys.start, u64::MAX))?;
        let mut key = Vec::new();
        while let Some((newest, _)) =
            cursor.current().filter(|(at, _)| at.database == database && keys.ends_after(at.key))
        {
            *steps += 1;
            if newest.revision.0 > revision {
                return Ok(Some(Bytes::copy_from_slice(newest.key)));
            }
            newest.key.clone_into(&mut key);
            cursor.skip_to(Position::new(database, &key, 0))?;
        }
        Ok(None)
    }

    /// Reads a value, with one read of the log.
    pub fn value(&self, version: &Version) -> Result<Bytes> {
        self.record(version).map(|(_, value)| value)
    }

    /// Reads and verifies a version's record. Returns all its bytes, and its value.
    pub(crate) fn record(&self, version: &Version) -> Result<(Bytes, Bytes)> {
        let log = &self.store.log;
        let bytes = log.read(version.record)?;
        match Decoder::whole(&bytes, Record::decode) {
            Ok(Record::Put { value, meta, .. }) if meta == version.meta => {
                Ok((bytes.clone(), bytes.slice_ref(value)))
            }
            Ok(_) => Err(log.damaged(version.record.lsn, "the tree points at another version's record")),
            Err(what) => Err(log.damaged(version.record.lsn, what)),
        }
    }
}

pub struct Scan<'a> {
    cursor: Cursor<'a>,
    database: DatabaseId,
    end: Option<&'a [u8]>,
    revision: u64,
    time_ms: u64,
    key: Vec<u8>,
    /// Whether the cursor is still on the version of `key` that was last returned.
    returned: bool,
    steps: u64,
}

impl Scan<'_> {
    /// How many slots the scan has looked at, deleted keys' included.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub fn next_key(&mut self) -> Result<Option<(&[u8], Version)>> {
        // Revisions start at 1, so revision 0 of a key lies after all its versions.
        if std::mem::take(&mut self.returned) {
            self.cursor.skip_to(Position::new(self.database, &self.key, 0))?;
        }
        while let Some((position, version)) = self.cursor.current() {
            if position.database != self.database || self.end.is_some_and(|end| position.key >= end) {
                break;
            }
            self.steps += 1;
            self.key.clear();
            self.key.extend_from_slice(position.key);
            let skip_to_revision = match version {
                _ if position.revision.0 > self.revision => self.revision,
                None => 0,
                Some(version) if version.meta.has_lapsed(self.database, self.time_ms) => 0,
                Some(version) => {
                    self.returned = true;
                    return Ok(Some((&self.key, version)));
                }
            };
            self.cursor.skip_to(Position::new(self.database, &self.key, skip_to_revision))?;
        }
        Ok(None)
    }
}
