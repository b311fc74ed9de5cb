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

use super::Tables;
use crate::common::fault::Result;
use crate::format::batch::Lease;
use crate::format::database_id::DatabaseId;
use crate::tables::rows::{Keys, ROW_REVISION, key_of, number};
use crate::tree::{Position, Tree, TreeRef};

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
    let mut from_id = Keys::new(tree, LEASES, &[], &id.to_be_bytes())?;
    Ok(from_id.next_key()?.map(decode_lease).filter(|lease| lease.id == id))
}

pub(crate) fn all(tree: TreeRef) -> Result<impl Iterator<Item = Result<Lease>>> {
    Ok(Keys::new(tree, LEASES, &[], &[])?.decoded(decode_lease))
}

/// Each lease's deadline and id, the earliest first.
pub(crate) fn deadlines(tree: TreeRef) -> Result<impl Iterator<Item = Result<(u64, i64)>>> {
    let rows = Keys::new(tree, DEADLINES, &[], &[])?;
    Ok(rows.decoded(|row| (number(row, 0), number(row, 1) as i64)))
}

/// The keys from `start` on that a lease owns.
pub(crate) fn attached_keys<'a>(tree: TreeRef<'a>, id: i64, start: &[u8]) -> Result<Keys<'a>> {
    Keys::new(tree, ATTACHED, &[id as u64], start)
}

/// The keys from `start` on that a revocation or an expiry deleted at `revision`.
pub(crate) fn revoked_keys<'a>(tree: TreeRef<'a>, revision: u64, start: &[u8]) -> Result<Keys<'a>> {
    Keys::new(tree, REVOKED, &[revision], start)
}

pub(crate) fn remove(tree: &mut Tree, id: i64) -> Result<()> {
    for (table, row) in find(tree.reader(), id)?.into_iter().flat_map(rows_of) {
        tree.remove(Position::new(table, &row, ROW_REVISION))?;
    }
    Ok(())
}

/// Deletes a key for a revocation or an expiry. Their records name no keys, so the key is also listed for
/// watches.
pub(super) fn delete_unnamed(tree: &mut Tree, database: DatabaseId, key: &[u8], revision: u64) -> Result<()> {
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

    /// Ends a lease, and deletes its keys at `revision`. Returns whether it had any.
    pub fn revoke(&mut self, tree: &mut Tree, id: i64, revision: u64) -> Result<bool> {
        let before = tree.freeze();
        let mut keys = attached_keys(before.reader(), id, &[])?;
        let mut had_keys = false;
        while let Some(key) = keys.next_key()? {
            had_keys = true;
            self.reattach(tree, DatabaseId::DEFAULT, key, id, 0)?;
            delete_unnamed(tree, DatabaseId::DEFAULT, key, revision)?;
        }
        self.has_deadlines = None;
        remove(tree, id)?;
        Ok(had_keys)
    }
}
