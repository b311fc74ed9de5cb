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
use crate::tree::{
    Changes, Child, Cursor, LiveKeys, NodeStore, Position, SpanFrom, Tombstones, TreeRef, Version,
    last_before,
};

/// After this many keys in a row that it does not see, a scan asks the branches where the next one is.
const MAX_UNSEEN_KEYS: usize = 32;

/// The store as it was after some entry was applied. It never changes and takes no lock, and the
/// files that it reads stay until it is dropped. Whatever reads its keys waits for the disk.
pub struct View {
    pub(crate) store: Arc<NodeStore>,
    /// Empty while the view's own entries are still being applied to it.
    pub(crate) root: OnceLock<Result<Child>>,
    pub(crate) tombstones: Arc<Tombstones>,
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
        Ok(version.filter(|version| !self.is_gone(database, key, version, revision)))
    }

    /// Whether a version that no later slot hides from `revision` has lapsed, or lies under a tombstone.
    pub(crate) fn is_gone(&self, database: DatabaseId, key: &[u8], version: &Version, revision: u64) -> bool {
        version.meta.has_lapsed(database, self.applied.horizon_time_ms)
            || self.tombstones.hide(database, key, &version.meta, revision)
    }

    fn live_keys<'a>(
        &'a self,
        start: Position<'a>,
        end: Option<&'a [u8]>,
        revision: u64,
    ) -> Result<LiveKeys<'a>> {
        Ok(LiveKeys::new(self.tree()?, &self.tombstones, start, end, revision))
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
        Ok(Scan { view: self, cursor, database, end, revision, key: Vec::new(), returned: false, steps: 0 })
    }

    /// How many keys [`scan`](Self::scan) would give. Adds the number of slots that it looks at to `steps`.
    #[doc(hidden)]
    pub fn count(
        &self,
        database: DatabaseId,
        start: &[u8],
        end: Option<&[u8]>,
        revision: u64,
        steps: &mut u64,
    ) -> Result<u64> {
        // A tally knows nothing of the records that have lapsed.
        if database.is_table() {
            let mut scan = self.scan(database, start, end, revision)?;
            let mut count = 0;
            while scan.next_key()?.is_some() {
                count += 1;
            }
            *steps += scan.steps();
            return Ok(count);
        }
        let mut keys = self.live_keys(Position::new(database, start, u64::MAX), end, revision)?;
        let count = keys.count()?;
        *steps += keys.steps;
        if crate::planted!(CountUnderTombstones) {
            return Ok(LiveKeys::new(
                self.tree()?,
                &Tombstones::default(),
                Position::new(database, start, u64::MAX),
                end,
                revision,
            )
            .count()?);
        }
        Ok(count)
    }

    /// The last of `keys` that `revision` sees.
    pub fn last(&self, database: DatabaseId, keys: &Span, revision: u64) -> Result<Option<(Bytes, Version)>> {
        let start = Position::new(database, &keys.start, u64::MAX);
        let mut end = keys.end.clone();
        let mut has_missed = false;
        loop {
            let before = |position: Position| {
                position.database < database
                    || (position.database == database && end.as_ref().is_none_or(|end| position.key < end))
            };
            // The very last slot is quicker to find, and its key is mostly live.
            let slot = match std::mem::replace(&mut has_missed, true) {
                false => last_before(&self.store, self.root()?, &before)?,
                true => self.live_keys(start, end.as_deref(), revision)?.last_candidate()?,
            };
            let Some(slot) = slot.filter(|slot| slot.borrow() >= start) else { return Ok(None) };
            let key = Bytes::copy_from_slice(slot.borrow().key);
            if let Some(version) = self.get(database, &key, revision)? {
                return Ok(Some((key, version)));
            }
            end = Some(key);
        }
    }

    /// The first of `keys` that was written or deleted after `revision`, which is not behind the horizon.
    /// Adds the number of slots that it looks at to `steps`.
    pub fn first_change(
        &self,
        database: DatabaseId,
        keys: &Span,
        revision: u64,
        steps: &mut u64,
    ) -> Result<Option<Bytes>> {
        let span_from = |key: &[u8]| (keys.ends_after(key) && !keys.is_empty()).then(|| keys.clone());
        self.first_change_among(database, &span_from, revision, steps)
    }

    /// As [`first_change`](Self::first_change), for a set of disjoint ranges. `span_from` gives the first of them
    /// that ends after a key.
    #[doc(hidden)]
    pub fn first_change_among(
        &self,
        database: DatabaseId,
        span_from: SpanFrom,
        revision: u64,
        steps: &mut u64,
    ) -> Result<Option<Bytes>> {
        if revision >= self.applied.revision {
            return Ok(None);
        }
        let mut changes = Changes::new(self.tree()?, database, span_from, revision);
        let first = changes.first()?;
        *steps += changes.steps;
        Ok(first.into_iter().chain(self.first_buried(database, span_from, revision, steps)?).min())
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
    view: &'a View,
    cursor: Cursor<'a>,
    database: DatabaseId,
    end: Option<&'a [u8]>,
    revision: u64,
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
        let mut unseen = 0;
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
                Some(version) if self.view.is_gone(self.database, &self.key, &version, self.revision) => 0,
                Some(version) => {
                    self.returned = true;
                    return Ok(Some((&self.key, version)));
                }
            };
            let next = Position::new(self.database, &self.key, skip_to_revision);
            unseen += usize::from(skip_to_revision == 0);
            if unseen < MAX_UNSEEN_KEYS {
                self.cursor.skip_to(next)?;
                continue;
            }
            unseen = 0;
            let mut rest = self.view.live_keys(next, self.end, self.revision)?;
            let first = rest.first()?;
            self.steps += rest.steps;
            match first {
                Some(first) => self.cursor.skip_to(first.borrow())?,
                None => self.cursor.finish(),
            }
        }
        Ok(None)
    }
}
