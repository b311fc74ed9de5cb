//! Reads and writes the records of any database, by their keys in the tree.
//!
//! Every write of either API comes through here, so this is where locks and prepared transactions block it.

use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Fault, Mark, Meta, Record, Span, planted};

use super::budget::LOOK_UP_KEYS;
use super::{Abort, Evaluation, Found, Keys};
use crate::error::Error;

/// One tick expires about this many records, so that other writes wait little.
const MAX_EXPIRIES: usize = 4096;

impl Evaluation<'_> {
    /// Fails if a lock or a prepared transaction blocks a write to any of `keys`.
    pub fn require_unblocked(&self, database: DatabaseId, keys: &Span) -> Result<(), Error> {
        self.blockers.map_or(Ok(()), |(blockers, owner)| blockers.allow_write(database, keys, owner))
    }

    pub fn require_key_unblocked(&self, database: DatabaseId, key: &[u8]) -> Result<(), Error> {
        if self.blockers.is_none() { Ok(()) } else { self.require_unblocked(database, &Span::of_key(key)) }
    }

    /// The newest version of `key`, this request's own changes included.
    pub fn get(&self, database: DatabaseId, key: &[u8]) -> Result<Option<Found>, Fault> {
        self.overlay.get(self.view, database, key, self.revision())
    }

    /// Visits the `keys` of the default database that `revision` sees, in order.
    pub fn for_each(
        &self,
        keys: Keys,
        revision: u64,
        mut visit: impl FnMut(&[u8], Found) -> Result<(), Abort>,
    ) -> Result<(), Abort> {
        self.overlay.walk(self.view, DatabaseId::DEFAULT, keys, revision, &self.budget, |key, found| {
            visit(key, found).map(ControlFlow::Continue)
        })
    }

    /// As [`for_each`](Self::for_each), but only until `visit` breaks. Returns how many keys there are, with those
    /// that it has not visited.
    pub fn visit_and_count(
        &self,
        keys: Keys,
        revision: u64,
        mut visit: impl FnMut(&[u8], Found) -> Result<ControlFlow<()>, Abort>,
    ) -> Result<u64, Abort> {
        let mut visited = 0;
        let mut has_stopped = false;
        self.overlay.walk(self.view, DatabaseId::DEFAULT, keys, revision, &self.budget, |key, found| {
            visited += 1;
            visit(key, found).inspect(|flow| has_stopped = flow.is_break())
        })?;
        match keys {
            Keys::Range { .. } if has_stopped => self.count(DatabaseId::DEFAULT, keys, revision),
            _ => Ok(visited),
        }
    }

    /// The last `count` of `keys` in the default database, the last first. `None` if a scan of all of them is less
    /// work, or if writes are pending, since the overlay is read only forward.
    pub fn last_keys(
        &self,
        keys: &Span,
        revision: u64,
        count: usize,
    ) -> Result<Option<Vec<(Bytes, Found)>>, Abort> {
        let all = || self.view.count(DatabaseId::DEFAULT, &keys.start, keys.end.as_deref(), revision, &mut 0);
        if !self.overlay.leaves_alone(DatabaseId::DEFAULT) || all()? <= count as u64 * LOOK_UP_KEYS {
            return Ok(None);
        }
        let mut left = keys.clone();
        let mut found = Vec::new();
        while found.len() < count
            && let Some((key, version)) = self.view.last(DatabaseId::DEFAULT, &left, revision)?
        {
            self.budget.read_keys(LOOK_UP_KEYS)?;
            left.end = Some(key.clone());
            found.push((key, Found::Applied(version)));
        }
        Ok(Some(found))
    }

    pub fn count(&self, database: DatabaseId, keys: Keys, revision: u64) -> Result<u64, Abort> {
        self.overlay.count(self.view, database, keys, revision, &self.budget)
    }

    /// The first result that `examine` gives for the values of those `keys` that are `wanted`.
    pub fn find_value<T>(
        &self,
        database: DatabaseId,
        keys: &Span,
        mut wanted: impl FnMut(&[u8]) -> bool,
        mut examine: impl FnMut(Bytes) -> Result<Option<T>, Abort>,
    ) -> Result<Option<T>, Abort> {
        let mut result = None;
        self.overlay.walk(
            self.view,
            database,
            keys.into(),
            self.revision(),
            &self.budget,
            |key, found| {
                if wanted(key) {
                    let value = found.value(self.view)?;
                    self.budget.read_value(value.len())?;
                    result = examine(value)?;
                }
                Ok(if result.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            },
        )?;
        Ok(result)
    }

    /// Some key of `keys` that was written or deleted after `revision`.
    pub fn first_change(
        &self,
        database: DatabaseId,
        keys: &Span,
        revision: u64,
    ) -> Result<Option<Bytes>, Abort> {
        let horizon = self.view.applied().horizon;
        if revision < horizon {
            return Err(Error::compacted(revision, horizon).into());
        }
        let mut steps = 0;
        let mut found = self.view.first_change(database, keys, revision, &mut steps)?;
        if found.is_none() && !planted!(ValidateWithoutOverlay) {
            found = self.overlay.first_change(self.view, database, keys, revision, &mut steps)?;
        }
        self.budget.read_keys(steps)?;
        Ok(found)
    }

    /// Writes the version of `key` that follows `old`.
    pub fn put_version(
        &mut self,
        database: DatabaseId,
        key: &Bytes,
        old: Option<Meta>,
        value: Bytes,
        lease: i64,
        expires_at_ms: u64,
    ) -> Result<(), Error> {
        self.require_key_unblocked(database, key)?;
        let revision = self.write(key.len() + value.len())?;
        let (create_revision, writes) =
            old.map_or((revision, 1), |old| (old.create_revision, old.writes + 1));
        self.store(database, key, value, Meta { revision, create_revision, writes, lease, expires_at_ms });
        Ok(())
    }

    pub(super) fn store(&mut self, database: DatabaseId, key: &Bytes, value: Bytes, meta: Meta) {
        self.batch.push(Record::Put { database, key, value: &value, meta });
        self.overlay.set(database, key.clone(), meta.revision, Some(Found::Pending(meta, value)));
    }

    pub fn put_record(
        &mut self,
        database: DatabaseId,
        key: &Bytes,
        value: Bytes,
        expires_at_ms: u64,
    ) -> Result<(), Abort> {
        let old = self.get(database, key)?.map(|found| found.meta());
        Ok(self.put_version(database, key, old, value, 0, expires_at_ms)?)
    }

    /// Stores versions that another store wrote at `revision`. If this store has reached that revision
    /// already, they get its next one. The caller has checked that nothing blocks them.
    pub fn put_imported<'k>(
        &mut self,
        revision: u64,
        versions: impl Iterator<Item = (&'k Bytes, Bytes, Meta)>,
    ) {
        let revision = revision.max(self.overlay.revision + 1);
        for (key, value, meta) in versions {
            self.store(DatabaseId::DEFAULT, key, value, Meta { revision, ..meta });
        }
        self.overlay.revision = revision;
    }

    /// Stores a version that another store wrote at `revision`, or else its deletion. That revision is this batch's
    /// last, or a later one. The caller has checked that nothing blocks it.
    pub fn set_imported(&mut self, revision: u64, key: &Bytes, version: Option<(Bytes, Meta)>) {
        assert!(revision >= self.overlay.revision, "revisions never go back");
        let database = DatabaseId::DEFAULT;
        match version {
            Some((value, meta)) => self.store(database, key, value, meta),
            None => {
                self.batch.push(Record::Delete { database, key, revision });
                self.overlay.set(database, key.clone(), revision, None);
            }
        }
        self.overlay.revision = revision;
    }

    /// Stores the results of requests with ids, at the batch's last revision so that they need none of their
    /// own. If the store is still at `first_revision`, which an earlier batch completed, they do take a new
    /// one.
    pub fn put_results(&mut self, first_revision: u64, key: &Bytes, value: Bytes, expires_at_ms: u64) {
        let revision = self.overlay.revision.max(first_revision + 1);
        self.overlay.revision = revision;
        let meta = Meta { revision, create_revision: revision, writes: 1, lease: 0, expires_at_ms };
        self.store(DatabaseId::OUTCOMES, key, value, meta);
    }

    /// Deletes `keys`, of which there is at least one.
    pub fn remove(&mut self, database: DatabaseId, keys: Keys) -> Result<(), Error> {
        match keys {
            Keys::One(key) => {
                self.require_key_unblocked(database, key)?;
                let revision = self.write(key.len())?;
                self.batch.push(Record::Delete { database, key, revision });
                self.overlay.set(database, Bytes::copy_from_slice(key), revision, None);
            }
            // One record, however many keys: every replica finds the same ones.
            Keys::Range { start, end } => {
                let keys =
                    Span { start: Bytes::copy_from_slice(start), end: end.map(Bytes::copy_from_slice) };
                self.require_unblocked(database, &keys)?;
                let revision = self.write(start.len() + end.map_or(1, <[u8]>::len))?;
                self.batch.push(Record::DeleteRange { database, start, end, revision });
                self.overlay.delete_range(database, keys, revision);
            }
        }
        Ok(())
    }

    /// Returns how many there were.
    pub fn delete_records(&mut self, database: DatabaseId, keys: &Span) -> Result<u64, Abort> {
        let count = self.count(database, keys.into(), self.revision())?;
        if count > 0 {
            self.remove(database, keys.into())?;
        }
        Ok(count)
    }

    /// Gives up a database with all its records. The overlay need not know, since no name leads to its id any
    /// more.
    pub fn retire(&mut self, database: DatabaseId) -> Result<(), Error> {
        self.require_unblocked(database, &Span::ALL)?;
        let revision = self.write(size_of::<DatabaseId>())?;
        self.batch.push(Record::Retire { database, revision });
        Ok(())
    }

    /// Deletes the records whose time has come. No lock or prepared transaction blocks that.
    pub(super) fn expire_records(&mut self) -> Result<(), Fault> {
        let due_ms = self.overlay.expired_ms().saturating_add(1)..=self.time_ms();
        let last_ms = self.view.last_expiry_in(due_ms, MAX_EXPIRIES)?;
        last_ms.into_iter().for_each(|time_ms| self.expire_through(time_ms));
        Ok(())
    }

    pub fn expire_through(&mut self, time_ms: u64) {
        tracing::debug!(mark = Mark::RecordsExpired.name(), "expiry: records expire");
        self.batch.push(Record::Expire { time_ms, revision: self.overlay.expire(time_ms) });
    }
}
