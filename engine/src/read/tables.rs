//! A view's leases, expiry times and databases. The rows themselves are laid out in [`crate::tables`].

use std::ops::RangeInclusive;

use bytes::Bytes;

use crate::common::fault::Result;
use crate::common::span::Span;
use crate::format::batch::Lease;
use crate::format::database_id::DatabaseId;
use crate::read::lease_keys::Keys;
use crate::read::view::View;
use crate::tables::database::Retired;
use crate::tables::rows::ROW_REVISION;
use crate::tables::{database, expiry, leases};
use crate::tree::Position;

/// All of these wait for the disk.
impl View {
    pub fn lease(&self, id: i64) -> Result<Option<Lease>> {
        leases::find(self.tree()?, id)
    }

    pub fn leases(&self) -> Result<impl Iterator<Item = Result<Lease>>> {
        leases::all(self.tree()?)
    }

    /// Each lease's deadline and id, the earliest first.
    pub fn deadlines(&self) -> Result<impl Iterator<Item = Result<(u64, i64)>>> {
        leases::deadlines(self.tree()?)
    }

    pub fn keys_of_lease(&self, id: i64) -> Result<Keys<'_>> {
        self.keys_of_lease_from(id, &[])
    }

    #[doc(hidden)]
    pub fn keys_of_lease_from(&self, id: i64, start: &[u8]) -> Result<Keys<'_>> {
        Keys::new(self, id, start, u64::MAX)
    }

    /// A range that has all the keys of a lease. `None` if it has none.
    #[doc(hidden)]
    pub fn span_of_lease(&self, id: i64) -> Result<Option<Span>> {
        let Some(start) = self.keys_of_lease(id)?.next_key()?.map(Bytes::copy_from_slice) else {
            return Ok(None);
        };
        Ok(Some(Span { start, end: Some(leases::end_of_keys(self.tree()?, id)?) }))
    }

    /// The database and the key of each record that expires by `time_ms`, the earliest first. It may also
    /// name records that a large delete has just removed.
    #[doc(hidden)]
    pub fn expiring_by(&self, time_ms: u64) -> Result<impl Iterator<Item = Result<(DatabaseId, Bytes)>>> {
        expiry::keys_through(self.tree()?, time_ms)
    }

    /// Whether a row is that of a lease or an expiry time which its key no longer has.
    pub(crate) fn is_stale_row(&self, row: Position) -> Result<bool> {
        let meta_of = |database, key| -> Result<_> {
            Ok(self.get(database, key, u64::MAX)?.map(|version| version.meta))
        };
        Ok(match row.database {
            DatabaseId::ATTACHED => {
                let (lease, key) = leases::decode_attached(row.key);
                meta_of(DatabaseId::DEFAULT, key)?.is_none_or(|meta| meta.lease != lease)
            }
            DatabaseId::EXPIRIES => {
                let (time_ms, database, key) = expiry::decode(row.key);
                meta_of(database, key)?.is_none_or(|meta| meta.expires_at_ms != time_ms)
            }
            _ => false,
        })
    }

    /// The expiry time of each record that has one after `time_ms`, the earliest first. It may also give the
    /// times of records that a large delete has just removed.
    pub fn expiries_after(&self, time_ms: u64) -> Result<impl Iterator<Item = Result<u64>>> {
        expiry::times_after(self.tree()?, time_ms)
    }

    /// The last expiry time in `times_ms` that a live record has, of the first `max_records` there. Those that a large
    /// delete has just removed count against that limit.
    #[doc(hidden)]
    pub fn last_expiry_in(&self, times_ms: RangeInclusive<u64>, max_records: usize) -> Result<Option<u64>> {
        let mut rows = expiry::rows_from(self.tree()?, *times_ms.start())?;
        let mut last_ms = None;
        for _ in 0..max_records {
            let Some(row) = rows.next_key()? else { break };
            let (time_ms, database, key) = expiry::decode(row);
            if !times_ms.contains(&time_ms) {
                break;
            }
            // A stale row under no tombstone is left from a repair, and only an expiry removes it.
            let position = Position::new(DatabaseId::EXPIRIES, row, ROW_REVISION);
            if self.tombstones.over(database, key).is_none() || !self.is_stale_row(position)? {
                last_ms = Some(time_ms);
            }
        }
        Ok(last_ms)
    }

    /// The databases that were retired by `revision`, and may still have slots.
    pub(crate) fn retired_by(&self, revision: u64) -> Result<Retired> {
        database::retired_by(self.tree()?, revision)
    }

    /// The first database from `from` on that may hold records, and is not retired.
    pub fn database_from(&self, from: DatabaseId) -> Result<Option<DatabaseId>> {
        let retired = self.retired_by(u64::MAX)?;
        let mut next = Some(from.max(DatabaseId::CATALOG));
        while let Some(from) = next {
            let cursor = self.tree()?.seek(Position::new(from, &[], u64::MAX))?;
            match cursor.current().map(|(position, _)| position.database) {
                Some(found) if retired.contains_key(&found) => next = found.0.checked_add(1).map(DatabaseId),
                found => return Ok(found),
            }
        }
        Ok(None)
    }
}
