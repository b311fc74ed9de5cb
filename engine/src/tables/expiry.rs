//! Keys with a time to live. Each has a row of its expiry time, its database and its key.
//!
//! One [`Expire`](crate::Record::Expire) record deletes every key whose time has come, at one revision. So
//! readers, watches and the compressor see an ordinary deletion. No key has both an expiry time and a lease.

use bytes::Bytes;

use super::Tables;
use super::leases::delete_unnamed;
use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::tables::rows::{ROW_REVISION, Rows, key_of, number};
use crate::tree::{Position, Tombstones, Tree, TreeRef};

const EXPIRIES: DatabaseId = DatabaseId::EXPIRIES;

/// The expiry times after `time_ms`, one for each record, the earliest first.
pub(crate) fn times_after(tree: TreeRef, time_ms: u64) -> Result<impl Iterator<Item = Result<u64>>> {
    Ok(rows_from(tree, time_ms.saturating_add(1))?.decoded(|row| number(row, 0)))
}

pub(crate) fn rows_from(tree: TreeRef, time_ms: u64) -> Result<Rows> {
    Rows::new(tree, EXPIRIES, &[], &time_ms.to_be_bytes())
}

/// A row's time, database and key.
pub(crate) fn decode(row: &[u8]) -> (u64, DatabaseId, &[u8]) {
    (number(row, 0), DatabaseId(number(row, 1) as u32), &row[2 * size_of::<u64>()..])
}

/// The records that expire by `time_ms`, the earliest first.
pub(crate) fn keys_through(
    tree: TreeRef,
    time_ms: u64,
) -> Result<impl Iterator<Item = Result<(DatabaseId, Bytes)>>> {
    let rows = Rows::new(tree, EXPIRIES, &[], &[])?.decoded(|row| {
        let (expires_at_ms, database, key) = decode(row);
        (expires_at_ms, (database, Bytes::copy_from_slice(key)))
    });
    let due =
        rows.take_while(move |row| !row.as_ref().is_ok_and(|(expires_at_ms, _)| *expires_at_ms > time_ms));
    Ok(due.map(|row| row.map(|(_, record)| record)))
}

impl Tables {
    /// Changes when a key expires. 0 is never.
    pub(super) fn reschedule(
        &mut self,
        tree: &mut Tree,
        database: DatabaseId,
        key: &[u8],
        from_ms: u64,
        to_ms: u64,
    ) -> Result<()> {
        if from_ms == to_ms || database.is_table() {
            return Ok(());
        }
        let row = |time_ms| key_of(&[time_ms, database.0.into()], key);
        if from_ms != 0 {
            tree.remove(Position::new(EXPIRIES, &row(from_ms), ROW_REVISION))?;
        }
        if to_ms != 0 {
            self.has_deadlines = Some(true);
            tree.insert(Position::new(EXPIRIES, &row(to_ms), ROW_REVISION), None)?;
        }
        Ok(())
    }

    /// Deletes, at `revision`, the keys that expire by `time_ms`.
    pub fn expire(
        &mut self,
        tree: &mut Tree,
        tombstones: &Tombstones,
        time_ms: u64,
        revision: u64,
    ) -> Result<()> {
        let before = tree.freeze();
        let mut rows = Rows::new(before.reader(), EXPIRIES, &[], &[])?;
        while let Some(row) = rows.next_key()?.filter(|row| number(row, 0) <= time_ms) {
            let (expires_at_ms, database, key) = decode(row);
            if self.deadlines_of(tree, tombstones, database, key)?.expires_at_ms == expires_at_ms {
                delete_unnamed(tree, database, key, revision)?;
            }
            self.reschedule(tree, database, key, expires_at_ms, 0)?;
        }
        self.has_deadlines = None;
        Ok(())
    }
}
