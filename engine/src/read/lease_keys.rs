//! Lists the keys that a lease owns.
//!
//! A row outlasts its key while that is under a tombstone, so a row counts only if the key has that lease.

use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::read::view::View;
use crate::tables::leases;
use crate::tables::rows::Rows;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;

/// The keys of one lease, in order.
pub struct Keys<'a> {
    view: &'a View,
    lease: i64,
    revision: u64,
    /// Absent at the end.
    rows: Option<Rows<'a>>,
    key: Vec<u8>,
}

impl<'a> Keys<'a> {
    /// Those from `start` on that have a row, and that `revision` sees with the lease.
    pub(crate) fn new(view: &'a View, lease: i64, start: &[u8], revision: u64) -> Result<Self> {
        let rows = Some(leases::attached_keys(view.tree()?, lease, start)?);
        Ok(Self { view, lease, revision, rows, key: Vec::new() })
    }

    pub fn next_key(&mut self) -> Result<Option<&[u8]>> {
        let Self { view, lease, revision, .. } = *self;
        while let Some(rows) = &mut self.rows
            && let Some(row) = rows.next_key()?
        {
            row.clone_into(&mut self.key);
            match view.get(DATABASE, &self.key, revision)? {
                Some(version) if version.meta.lease == lease => return Ok(Some(&self.key)),
                // A million rows may follow under the same tombstone. The tree finds the next live key at once.
                None if !view.tombstones.is_empty() => {
                    let mut live = view.scan(DATABASE, &self.key, None, revision)?;
                    let from = |(key, _)| leases::attached_keys(view.tree()?, lease, key);
                    self.rows = live.next_key()?.map(from).transpose()?;
                }
                _ => {}
            }
        }
        Ok(None)
    }
}
