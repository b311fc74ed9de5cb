//! Leases, as four tables of [rows](super::rows).
//!
//! | Table | Key |
//! |---|---|
//! | leases | id, deadline, time to live |
//! | deadlines | deadline, id |
//! | attached | id, a key of the default database that the lease owns |
//! | revoked | revision, a key of the default database that a revocation or an expiry deleted then |
//!
//! The last holds deletions instead of rows, which go when the horizon passes them. Watches read it.

use crate::apply::applier::Applier;
use crate::common::fault::Result;
use crate::read::view::View;
use crate::tables::database::DatabaseId;
use crate::tables::rows::{Keys, ROW_REVISION, key_of, number};
use crate::tree::{Child, NodeStore, Position};

const LEASES: DatabaseId = DatabaseId::LEASES;
const DEADLINES: DatabaseId = DatabaseId::LEASE_DEADLINES;
const ATTACHED: DatabaseId = DatabaseId::ATTACHED;
const REVOKED: DatabaseId = DatabaseId::REVOKED;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub id: i64,
    pub ttl_s: u64,
    /// The group time from which the master may revoke it.
    pub deadline_ms: u64,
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

fn find(tree: (&NodeStore, &Child), id: i64) -> Result<Option<Lease>> {
    let mut from_id = Keys::new(tree, LEASES, &[], &id.to_be_bytes())?;
    Ok(from_id.next_key()?.map(Lease::from_key).filter(|lease| lease.id == id))
}

/// All of these wait for the disk.
impl View {
    pub fn lease(&self, id: i64) -> Result<Option<Lease>> {
        find(self.tree()?, id)
    }

    pub fn leases(&self) -> Result<impl Iterator<Item = Result<Lease>>> {
        Ok(Keys::new(self.tree()?, LEASES, &[], &[])?.decoded(Lease::from_key))
    }

    /// Each lease's deadline and id, the earliest first.
    pub fn deadlines(&self) -> Result<impl Iterator<Item = Result<(u64, i64)>>> {
        let rows = Keys::new(self.tree()?, DEADLINES, &[], &[])?;
        Ok(rows.decoded(|key| (number(key, 0), number(key, 1) as i64)))
    }

    pub fn keys_of_lease(&self, id: i64) -> Result<Keys<'_>> {
        Keys::new(self.tree()?, ATTACHED, &[id as u64], &[])
    }

    /// The keys from `start` on that a revocation or an expiry deleted at `revision`.
    pub(crate) fn revoked_keys(&self, revision: u64, start: &[u8]) -> Result<Keys<'_>> {
        Keys::new(self.tree()?, REVOKED, &[revision], start)
    }
}

impl Applier {
    /// Passes a key from one lease to another. 0 is none.
    pub fn reattach(&mut self, database: DatabaseId, key: &[u8], from: i64, to: i64) -> Result<()> {
        if from == to || database != DatabaseId::DEFAULT {
            return Ok(());
        }
        if from != 0 {
            self.tree.remove(Position::new(ATTACHED, &key_of(&[from as u64], key), ROW_REVISION))?;
        }
        if to != 0 && self.has_deadlines()? {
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
        self.has_deadlines = Some(true);
        lease
            .rows()
            .iter()
            .try_for_each(|(table, key)| self.tree.insert(Position::new(*table, key, ROW_REVISION), None))
    }

    /// Deletes a key at the applied revision, for a record that does not name it.
    pub fn delete_unnamed(&mut self, database: DatabaseId, key: &[u8]) -> Result<()> {
        let revision = self.applied.revision;
        if database == DatabaseId::DEFAULT {
            self.tree.insert(Position::new(REVOKED, &key_of(&[revision], key), revision), None)?;
        }
        self.tree.insert(Position::new(database, key, revision), None)
    }

    /// Returns whether the lease had keys, which are deleted at the applied revision.
    pub fn revoke(&mut self, id: i64) -> Result<bool> {
        let (before, mut had_keys) = (self.view(), false);
        let mut keys = before.keys_of_lease(id)?;
        while let Some(key) = keys.next_key()? {
            had_keys = true;
            self.reattach(DatabaseId::DEFAULT, key, id, 0)?;
            self.delete_unnamed(DatabaseId::DEFAULT, key)?;
        }
        self.has_deadlines = None;
        self.remove_lease(id).map(|()| had_keys)
    }
}
