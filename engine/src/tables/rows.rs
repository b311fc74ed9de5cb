//! How a table's rows are stored in the tree.
//!
//! A row is derived from records that the log has anyway, so it needs no record of its own. It is a slot with
//! all its content in its key. It has revision 0 and no history: a view shows the rows as its last entry left
//! them. Numbers are big-endian, so that rows sort by them.
//!
//! Every key with a lease or an expiry time has its row. But a row may outlast its key under a
//! [tombstone](crate::tree::Tombstones), so whoever acts on one looks the key up first.

use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::tree::{Cursor, Position, TreeRef};

pub(crate) const ROW_REVISION: u64 = 0;

pub(crate) fn key_of(numbers: &[u64], rest: &[u8]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).chain(rest.iter().copied()).collect()
}

pub(crate) fn number(key: &[u8], index: usize) -> u64 {
    u64::from_be_bytes(key.as_chunks().0[index])
}

/// The keys of one table that start with some prefix. They are given without the prefix.
pub(crate) struct Rows<'a> {
    cursor: Cursor<'a>,
    table: DatabaseId,
    prefix: Vec<u8>,
    is_started: bool,
}

impl<'a> Rows<'a> {
    pub fn new(tree: TreeRef<'a>, table: DatabaseId, prefix: &[u64], from: &[u8]) -> Result<Self> {
        let cursor = tree.seek(Position::new(table, &key_of(prefix, from), u64::MAX))?;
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

    pub fn decoded<T>(mut self, decode: fn(&[u8]) -> T) -> impl Iterator<Item = Result<T>> {
        std::iter::from_fn(move || self.next_key().map(|key| key.map(decode)).transpose())
    }
}
