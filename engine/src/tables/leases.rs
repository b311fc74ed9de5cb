//! Leases, as four tables of [rows](super::rows).
//!
//! | Table | Key |
//! |---|---|
//! | leases | id, deadline, time to live |
//! | deadlines | deadline, id |
//! | attached | id, a key of the default database that the lease owns |
//! | revoked | revision, a key of the default database that a revocation or an expiry deleted then |
//!
//! The record of a revocation or an expiry names no keys, so watches find them in the last table. Its slots
//! are deletions at that revision, not rows. So the compressor drops them once the horizon has passed them.

use bytes::Bytes;

use super::Tables;
use crate::common::fault::Result;
use crate::format::batch::Lease;
use crate::format::database_id::DatabaseId;
use crate::tables::rows::{ROW_REVISION, Rows, key_of, number};
use crate::tree::{Position, Tree, TreeRef, last_before};

const LEASES: DatabaseId = DatabaseId::LEASES;
const DEADLINES: DatabaseId = DatabaseId::LEASE_DEADLINES;
const ATTACHED: DatabaseId = DatabaseId::ATTACHED;
const REVOKED: DatabaseId = DatabaseId::REVOKED;

fn decode_lease(row: &[u8]) -> Lease {
    Lease { id: number(row, 0) as i64, deadline_ms: number(row, 1), ttl_s: number(row, 2) }
}

fn rows_of(Lease { id, ttl_s, deadline_ms }: Lease) -> [(DatabaseId, Vec<u8>); 2] {
    [
        (LEASES, key_of(&[id as u64, deadline_ms, ttl_s], &[])),
        (DEADLINES, key_of(&[deadline_ms, id as u64], &[])),
    ]
}

pub(crate) fn find(tree: TreeRef, id: i64) -> Result<Option<Lease>> {
    let mut from_id = Rows::new(tree, LEASES, &[], &id.to_be_bytes())?;
    Ok(from_id.next_key()?.map(decode_lease).filter(|lease| lease.id == id))
}

pub(crate) fn all(tree: TreeRef) -> Result<impl Iterator<Item = Result<Lease>>> {
    Ok(Rows::new(tree, LEASES, &[], &[])?.decoded(decode_lease))
}

/// Each lease's deadline and id, the earliest first.
pub(crate) fn deadlines(tree: TreeRef) -> Result<impl Iterator<Item = Result<(u64, i64)>>> {
    let rows = Rows::new(tree, DEADLINES, &[], &[])?;
    Ok(rows.decoded(|row| (number(row, 0), number(row, 1) as i64)))
}

/// The keys from `start` on that a lease owns.
pub(crate) fn attached_keys<'a>(tree: TreeRef<'a>, id: i64, start: &[u8]) -> Result<Rows<'a>> {
    Rows::new(tree, ATTACHED, &[id as u64], start)
}

/// A row of the attached keys: the lease and the key.
pub(crate) fn decode_attached(row: &[u8]) -> (i64, &[u8]) {
    (number(row, 0) as i64, &row[size_of::<u64>()..])
}

/// The first key after all those of a lease, which has some.
pub(crate) fn end_of_keys(tree: TreeRef, id: i64) -> Result<Bytes> {
    let is_reached =
        |at: Position| (at.database, &at.key[..at.key.len().min(8)]) <= (ATTACHED, &id.to_be_bytes()[..]);
    let last = last_before(tree.store, tree.root, &is_reached)?.expect("the lease has a key");
    Ok([decode_attached(last.borrow().key).1, &[0]].concat().into())
}

/// The keys from `start` on that a revocation or an expiry deleted at `revision`.
pub(crate) fn revoked_keys<'a>(tree: TreeRef<'a>, revision: u64, start: &[u8]) -> Result<Rows<'a>> {
    Rows::new(tree, REVOKED, &[revision], start)
}

pub(crate) fn remove(tree: &mut Tree, id: i64) -> Result<()> {
    for (table, row) in find(tree.reader(), id)?.into_iter().flat_map(rows_of) {
        tree.remove(Position::new(table, &row, ROW_REVISION))?;
    }
    Ok(())
}

/// Deletes a key for a revocation or an expiry. Their records name no keys, so the key is also listed for
/// watches.
pub(crate) fn delete_unnamed(tree: &mut Tree, database: DatabaseId, key: &[u8], revision: u64) -> Result<()> {
    if database == DatabaseId::DEFAULT {
        tree.insert(Position::new(REVOKED, &key_of(&[revision], key), revision), None)?;
    }
    tree.insert(Position::new(database, key, revision), None)
}

impl Tables {
    /// Passes a key from one lease to another. 0 is no lease.
    pub(super) fn reattach(
        &mut self,
        tree: &mut Tree,
        database: DatabaseId,
        key: &[u8],
        from: i64,
        to: i64,
    ) -> Result<()> {
        if from == to || database != DatabaseId::DEFAULT {
            return Ok(());
        }
        if from != 0 {
            tree.remove(Position::new(ATTACHED, &key_of(&[from as u64], key), ROW_REVISION))?;
        }
        if to != 0 && self.has_deadlines(tree)? {
            tree.insert(Position::new(ATTACHED, &key_of(&[to as u64], key), ROW_REVISION), None)?;
        }
        Ok(())
    }

    /// Grants a lease, or renews it.
    pub fn set_lease(&mut self, tree: &mut Tree, lease: Lease) -> Result<()> {
        remove(tree, lease.id)?;
        self.has_deadlines = Some(true);
        for (table, row) in rows_of(lease) {
            tree.insert(Position::new(table, &row, ROW_REVISION), None)?;
        }
        Ok(())
    }

    /// Deletes one key of a lease that is revoked at `revision`.
    pub fn revoke_key(&mut self, tree: &mut Tree, id: i64, key: &[u8], revision: u64) -> Result<()> {
        self.reattach(tree, DatabaseId::DEFAULT, key, id, 0)?;
        delete_unnamed(tree, DatabaseId::DEFAULT, key, revision)
    }

    pub fn end_lease(&mut self, tree: &mut Tree, id: i64) -> Result<()> {
        self.has_deadlines = None;
        remove(tree, id)
    }
}
