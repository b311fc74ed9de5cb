//! A view's leases, expiry times and databases. The rows themselves are laid out in [`crate::tables`].

use bytes::Bytes;

use crate::common::fault::Result;
use crate::format::batch::Lease;
use crate::format::database_id::DatabaseId;
use crate::read::lease_keys::Keys;
use crate::read::view::View;
use crate::tables::database::Retired;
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
