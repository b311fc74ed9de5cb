//! What a transaction has read and written so far. Nobody else sees any of it before its commit.
//!
//! The isolation level decides what the commit must find unchanged:
//!
//! | Level | Checked by the commit |
//! |---|---|
//! | Serializable | Every key and range that was read |
//! | Snapshot | Every key that is written |
//! | Read-committed | Nothing more than at every level |
//!
//! At every level, the commit also checks the keys that are locked, those that a swap or an add has read, and
//! the catalog's record of each database that was used.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bytes::Bytes;
use matchpoint_client::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_ITEMS};
use matchpoint_client::{Isolation, LockMode};
use matchpoint_engine::{DatabaseId, Fault, Span, View, planted};

use crate::error::{Error, Kind};
use crate::eval::{Abort, SpanMap, check_size};
use crate::native::Database;
use crate::native::commit::conflict;
use crate::proto::{Commit, Dependency, LockRequest, RecordChange};

/// What a read or a write counts for beyond its keys and value. It covers their encoding in the log.
const ITEM_BYTES: usize = 64;

/// A value with its time to live, or `None` for a deletion.
pub(crate) type OwnWrite = Option<(Bytes, u64)>;

#[derive(Clone, Copy)]
struct Seen {
    revision: u64,
    /// Whether the commit checks it. Otherwise it only keeps the snapshot from moving on.
    is_checked: bool,
}

/// Keys and values are those of the tree. The default is for reads that no commit depends on.
#[derive(Default)]
pub(crate) struct Workspace {
    isolation: Option<Isolation>,
    pub(super) databases: BTreeMap<String, Database>,
    reads: BTreeMap<(DatabaseId, Span), Seen>,
    /// The keys of `reads`, with those that overlap joined.
    read_keys: BTreeMap<DatabaseId, SpanMap<()>>,
    /// Nothing that was read by then had changed up to this revision.
    reads_hold_at: u64,
    /// Whether something that was read is known to have changed, so that the snapshot can never move on.
    has_stale_read: bool,
    locked_whole: BTreeSet<DatabaseId>,
    pub(super) writes: BTreeMap<DatabaseId, BTreeMap<Bytes, OwnWrite>>,
    /// Each write in order, with what it replaced in `writes`.
    undo: Vec<(DatabaseId, Bytes, Option<OwnWrite>)>,
    /// In order, each with the length that `undo` had.
    savepoints: Vec<(String, usize)>,
    /// Why its user may not write something that it has read.
    pub(super) unwritable: Option<Error>,
    /// These two only grow, even when writes are undone.
    items: usize,
    bytes: usize,
}

impl Workspace {
    pub fn new(isolation: Isolation) -> Self {
        Self { isolation: Some(isolation), ..Self::default() }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn has_writes(&self) -> bool {
        !self.undo.is_empty()
    }

    /// Whether a commit may depend on what it reads.
    pub(super) fn can_commit(&self) -> bool {
        self.isolation.is_some()
    }

    pub(super) fn require_preparable(&self) -> Result<(), Error> {
        self.unwritable.as_ref().map_or(Ok(()), |denial| {
            Err(Kind::Denied.because(format!(
                "a prepared transaction holds off the writers of what it has read, and {}",
                denial.detail
            )))
        })
    }

    pub(super) fn items_left(&self) -> usize {
        MAX_TRANSACTION_ITEMS - self.items
    }

    /// Counts a read, a write, a lock or a savepoint.
    pub(super) fn spend(&mut self, bytes: usize) -> Result<(), Error> {
        if self.items_left() == 0 {
            let detail = format!(
                "the transaction has more than {MAX_TRANSACTION_ITEMS} reads, writes and locks; split it"
            );
            return Err(Kind::TooManyOperations.because(detail));
        }
        check_size(
            "what the transaction reads and writes",
            self.bytes + bytes + ITEM_BYTES,
            MAX_TRANSACTION_BYTES,
        )?;
        self.items += 1;
        self.bytes += bytes + ITEM_BYTES;
        Ok(())
    }

    /// Notes a read at `revision`. One that `must_hold` is checked at every isolation level.
    pub(super) fn note_read(
        &mut self,
        database: DatabaseId,
        keys: Span,
        revision: u64,
        must_hold: bool,
    ) -> Result<(), Error> {
        let must_hold = must_hold || self.locked_whole.contains(&database);
        let is_checked = match self.isolation {
            Some(Isolation::Serializable) => must_hold || !planted!(SkipReadValidation),
            Some(Isolation::Snapshot) => must_hold,
            Some(Isolation::ReadCommitted) if must_hold => true,
            Some(Isolation::ReadCommitted) | None => return Ok(()),
        };
        let read = (database, keys);
        if !self.reads.contains_key(&read) {
            self.spend(read.1.start.len() + read.1.end.as_ref().map_or(0, Bytes::len))?;
            self.read_keys.entry(database).or_default().fill(&read.1, ());
        }
        self.reads.entry(read).or_insert(Seen { revision, is_checked }).is_checked |= is_checked;
        Ok(())
    }

    pub(super) fn write(&mut self, database: DatabaseId, key: Bytes, own: OwnWrite) -> Result<(), Error> {
        // The key counts twice, because a prepared transaction logs it in its claim too.
        self.spend(2 * key.len() + own.as_ref().map_or(0, |(value, _)| value.len()))?;
        let replaced = self.writes.entry(database).or_default().insert(key.clone(), own);
        self.undo.push((database, key, replaced));
        Ok(())
    }

    /// A point to return to with [`undo_to`](Self::undo_to).
    pub(super) fn mark(&self) -> usize {
        self.undo.len()
    }

    pub(super) fn undo_to(&mut self, mark: usize) {
        for (database, key, replaced) in self.undo.drain(mark..).rev() {
            let writes = self.writes.entry(database).or_default();
            match replaced {
                Some(own) => writes.insert(key, own),
                None => writes.remove(&key),
            };
        }
    }

    pub(super) fn set_savepoint(&mut self, name: String) -> Result<(), Error> {
        self.spend(name.len())?;
        self.savepoints.push((name, self.mark()));
        Ok(())
    }

    pub(super) fn roll_back_to(&mut self, name: &str) -> Result<(), Error> {
        let found = self.savepoints.iter().rposition(|(own, _)| own == name);
        let index = found.ok_or_else(|| Kind::NotFound.because(format!("there is no savepoint {name:?}")))?;
        self.savepoints.truncate(index + 1);
        self.undo_to(self.savepoints[index].1);
        Ok(())
    }

    /// The locks on its written keys, which a transaction that holds any lock must take before it commits.
    /// Otherwise its commit could wait at the sequencer for another's lock, where the lock table would not
    /// see a deadlock.
    pub(super) fn exclusive_locks(&self) -> Vec<LockRequest> {
        let wanted = |(name, database, key): (&String, _, _)| LockRequest {
            database,
            database_name: name.clone(),
            key: Some(key),
            mode: LockMode::Exclusive.into(),
        };
        self.written_keys().map(wanted).collect()
    }

    /// Under snapshot isolation, the first of two writers of a key wins, whichever of its values they write.
    fn contested(&self) -> BTreeSet<(DatabaseId, Span)> {
        let keys = self.written_keys().filter(|_| self.isolation == Some(Isolation::Snapshot));
        keys.map(|(_, database, key)| (database.id(), database.span_of_key(&key))).collect()
    }

    /// The keys as the user knows them, each with the name and the record of its database.
    fn written_keys(&self) -> impl Iterator<Item = (&String, Database, Bytes)> {
        self.databases.iter().flat_map(|(name, &database)| {
            let stored = self.writes.get(&database.id()).into_iter().flat_map(BTreeMap::keys);
            stored.map(move |key| (name, database, database.split(key).0))
        })
    }

    /// Takes a new lock into account, on one key's records or else on the whole database. `view` shows all
    /// that was written before it. Returns the snapshot's new revision. Waits for the disk.
    ///
    /// A lock blocks neither an expiry nor a prepared transaction's commit. So the commit checks locked keys
    /// too.
    pub(super) fn note_lock(
        &mut self,
        view: &View,
        revision: u64,
        database: DatabaseId,
        row: Option<Span>,
    ) -> Result<u64, Abort> {
        let revision = self.advance(view, revision, row.as_ref().map(|keys| (database, keys)))?;
        match row {
            Some(keys) => self.note_read(database, keys, revision, true)?,
            None => _ = self.locked_whole.insert(database),
        }
        Ok(revision)
    }

    /// Moves the snapshot from `revision` to the newest of `view`, if nothing that the transaction depends on
    /// has changed in between. If something has, the snapshot stays. Then a change of `locked` is a conflict,
    /// because the transaction could only read that key's old value.
    fn advance(
        &mut self,
        view: &View,
        revision: u64,
        locked: Option<(DatabaseId, &Span)>,
    ) -> Result<u64, Abort> {
        if self.isolation == Some(Isolation::ReadCommitted) {
            return Ok(view.applied().revision);
        } else if revision < view.applied().horizon {
            return Err(Error::compacted(revision, view.applied().horizon).into());
        }
        self.has_stale_read = self.has_stale_read || self.has_read_changed(view, revision)?;
        if !self.has_stale_read && !self.has_contested_changed(view, revision)? {
            self.reads_hold_at = view.applied().revision;
            return Ok(self.reads_hold_at);
        }
        let Some((database, keys)) = locked else { return Ok(revision) };
        let changed = view.first_change(database, keys, revision, &mut 0)?;
        changed.map_or(Ok(revision), |key| Err(conflict(&self.databases, database, &key).into()))
    }

    /// The tree goes by what has changed, so a transaction that takes many locks does not look at all its reads for
    /// each.
    fn has_read_changed(&self, view: &View, revision: u64) -> Result<bool, Fault> {
        for (&database, spans) in &self.read_keys {
            let span_from = |key: &[u8]| spans.ending_after(key).next().map(|(span, ())| span.clone());
            if view.first_change_among(database, &span_from, revision, &mut 0)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// As [`has_read_changed`](Self::has_read_changed), for the keys that are [`contested`](Self::contested).
    fn has_contested_changed(&self, view: &View, revision: u64) -> Result<bool, Fault> {
        for database in self.databases.values().filter(|_| self.isolation == Some(Isolation::Snapshot)) {
            let Some(writes) = self.writes.get(&database.id()) else { continue };
            let span_of = |(stored, _)| database.span_of_key(&database.split(stored).0);
            let span_from = |key: &[u8]| {
                let before = writes.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back();
                let after = writes.range::<[u8], _>((Bound::Excluded(key), Bound::Unbounded)).next();
                before.into_iter().chain(after).map(span_of).find(|span| span.ends_after(key))
            };
            if view.first_change_among(database.id(), &span_from, revision, &mut 0)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `revision` is that of the snapshot.
    pub fn to_commit(&self, revision: u64) -> Commit {
        let checked = self.reads.iter().filter(|(_, seen)| seen.is_checked);
        let reads = checked.map(|((database, keys), seen)| {
            Dependency::new(*database, keys.clone(), seen.revision.max(self.reads_hold_at))
        });
        let contested =
            self.contested().into_iter().map(|(database, keys)| Dependency::new(database, keys, revision));
        let changes = self.writes.iter().flat_map(|(database, writes)| {
            writes.iter().map(|(key, own)| {
                let (value, ttl_ms) = own.clone().unzip();
                RecordChange { database: database.0, key: key.clone(), value, ttl_ms: ttl_ms.unwrap_or(0) }
            })
        });
        Commit {
            dependencies: reads.chain(contested).collect(),
            changes: changes.collect(),
            databases: self.databases.clone(),
            ..Commit::default()
        }
    }
}
