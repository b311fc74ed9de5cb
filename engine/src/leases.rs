//! Leases, as four tables in the tree. Applying entries keeps them, so they cost no record of their own.
//!
//! A *row* is a slot with all its content in its key. It has revision 0 and no history: a view shows the
//! rows of its last entry. Numbers are big-endian, so that rows sort by them.
//!
//! | Table | Key |
//! |---|---|
//! | leases | id, deadline, time to live |
//! | deadlines | deadline, id |
//! | attached | id, a key of the default database that the lease owns |
//! | revoked | revision, a key that a revocation deleted then |
//!
//! The last holds deletions instead of rows, which go when the horizon passes them. Watches read it.

use crate::apply::Applier;
use crate::fault::Result;
use crate::tree::{Child, Cursor, NodeStore, Position};
use crate::{DatabaseId, View};

const LEASES: DatabaseId = DatabaseId(1);
const DEADLINES: DatabaseId = DatabaseId(2);
const ATTACHED: DatabaseId = DatabaseId(3);
const REVOKED: DatabaseId = DatabaseId(4);

pub(crate) const ROW_REVISION: u64 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub id: i64,
    pub ttl_s: u64,
    /// The group time from which the master may revoke it.
    pub deadline_ms: u64,
}

fn key_of(numbers: &[u64], rest: &[u8]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).chain(rest.iter().copied()).collect()
}

fn number(key: &[u8], index: usize) -> u64 {
    u64::from_be_bytes(key.as_chunks().0[index])
}

impl Lease {
    fn from_key(key: &[u8]) -> Self {
        Self { id: number(key, 0) as i64, deadline_ms: number(key, 1), ttl_s: number(key, 2) }
    }

    fn rows(self) -> [(DatabaseId, Vec<u8>); 2] {
        let Self { id, ttl_s, deadline_ms } = self;
        [
            (LEASES, key_of(&[id as u64, deadline_ms, ttl_s], &[])),
            (DEADLINES, key_of(&[deadline_ms, id as u64], &[])),
        ]
    }
}

/// The keys of one table that start with some number, less that number.
pub struct Keys<'a> {
    cursor: Cursor<'a>,
    table: DatabaseId,
    prefix: Vec<u8>,
    is_started: bool,
}

impl<'a> Keys<'a> {
    fn new(tree: (&'a NodeStore, &'a Child), table: DatabaseId, prefix: &[u64], from: &[u8]) -> Result<Self> {
        let cursor = Cursor::new(tree.0, tree.1, Position::new(table, &key_of(prefix, from), u64::MAX))?;
        Ok(Self { cursor, table, prefix: key_of(prefix, &[]), is_started: false })
    }

    pub fn next_key(&mut self) -> Result<Option<&[u8]>> {
        if std::mem::replace(&mut self.is_started, true) {
            self.cursor.advance()?;
        }
        let position = self.cursor.current().map(|(position, _)| position);
        Ok(position
            .filter(|at| at.database == self.table)
            .and_then(|at| at.key.strip_prefix(&self.prefix[..])))
    }

    fn decoded<T>(mut self, decode: fn(&[u8]) -> T) -> impl Iterator<Item = Result<T>> {
        std::iter::from_fn(move || self.next_key().map(|key| key.map(decode)).transpose())
    }
}

fn find(tree: (&NodeStore, &Child), id: i64) -> Result<Option<Lease>> {
    let mut from_id = Keys::new(tree, LEASES, &[], &id.to_be_bytes())?;
    Ok(from_id.next_key()?.map(Lease::from_key).filter(|lease| lease.id == id))
}

/// All of these wait for the disk.
impl View {
    pub fn lease(&self, id: i64) -> Result<Option<Lease>> {
        find((&self.store, &self.root), id)
    }

    pub fn leases(&self) -> Result<impl Iterator<Item = Result<Lease>>> {
        Ok(Keys::new((&self.store, &self.root), LEASES, &[], &[])?.decoded(Lease::from_key))
    }

    /// Each lease's deadline and id, the earliest first.
    pub fn deadlines(&self) -> Result<impl Iterator<Item = Result<(u64, i64)>>> {
        let rows = Keys::new((&self.store, &self.root), DEADLINES, &[], &[])?;
        Ok(rows.decoded(|key| (number(key, 0), number(key, 1) as i64)))
    }

    pub fn keys_of_lease(&self, id: i64) -> Result<Keys<'_>> {
        Keys::new((&self.store, &self.root), ATTACHED, &[id as u64], &[])
    }

    /// The keys from `start` on that a revocation deleted at `revision`.
    pub(crate) fn revoked_keys(&self, revision: u64, start: &[u8]) -> Result<Keys<'_>> {
        Keys::new((&self.store, &self.root), REVOKED, &[revision], start)
    }
}

impl Applier {
    fn has_leases(&mut self) -> Result<bool> {
        if self.has_leases.is_none() {
            let mut all = Keys::new((&self.store, self.tree.root()), LEASES, &[], &[])?;
            self.has_leases = Some(all.next_key()?.is_some());
        }
        Ok(self.has_leases == Some(true))
    }

    /// The lease that owns a key now, or 0.
    pub fn lease_of(&mut self, database: DatabaseId, key: &[u8]) -> Result<i64> {
        if database != DatabaseId::DEFAULT || !self.has_leases()? {
            return Ok(0);
        }
        let newest = Position::new(database, key, u64::MAX);
        let cursor = Cursor::new(&self.store, self.tree.root(), newest)?;
        let found = cursor.current().filter(|(position, _)| position.has_key_of(newest));
        Ok(found.and_then(|(_, version)| version).map_or(0, |version| version.meta.lease))
    }

    /// Passes a key from one lease to another. 0 is none.
    pub fn reattach(&mut self, database: DatabaseId, key: &[u8], from: i64, to: i64) -> Result<()> {
        if from == to || database != DatabaseId::DEFAULT {
            return Ok(());
        }
        if from != 0 {
            self.tree.remove(Position::new(ATTACHED, &key_of(&[from as u64], key), ROW_REVISION))?;
        }
        if to != 0 && self.has_leases()? {
            self.tree.insert(Position::new(ATTACHED, &key_of(&[to as u64], key), ROW_REVISION), None)?;
        }
        Ok(())
    }

    fn remove_lease(&mut self, id: i64) -> Result<()> {
        let old = find((&self.store, self.tree.root()), id)?;
        for (table, key) in old.into_iter().flat_map(Lease::rows) {
            self.tree.remove(Position::new(table, &key, ROW_REVISION))?;
        }
        Ok(())
    }

    pub fn set_lease(&mut self, lease: Lease) -> Result<()> {
        self.remove_lease(lease.id)?;
        self.has_leases = Some(true);
        lease
            .rows()
            .iter()
            .try_for_each(|(table, key)| self.tree.insert(Position::new(*table, key, ROW_REVISION), None))
    }

    /// Returns whether the lease had keys, which are deleted at the applied revision.
    pub fn revoke(&mut self, id: i64) -> Result<bool> {
        let (before, revision, mut had_keys) = (self.view(), self.applied.revision, false);
        let mut keys = before.keys_of_lease(id)?;
        while let Some(key) = keys.next_key()? {
            had_keys = true;
            self.reattach(DatabaseId::DEFAULT, key, id, 0)?;
            self.tree.insert(Position::new(DatabaseId::DEFAULT, key, revision), None)?;
            self.tree.insert(Position::new(REVOKED, &key_of(&[revision], key), revision), None)?;
        }
        self.has_leases = None;
        self.remove_lease(id).map(|()| had_keys)
    }
}
