//! The tree's key spaces, and how one is given up in constant time.
//!
//! Dropping or truncating a database *retires* its id, which is never used again. That is one row, of the
//! revision and the id. Readers of earlier revisions still find the slots, and the first sweep whose
//! horizon has reached the revision drops them all.

use std::collections::BTreeMap;

use crate::apply::applier::Applier;
use crate::common::fault::Result;
use crate::read::view::View;
use crate::tables::rows::{Keys, ROW_REVISION, key_of, number};
use crate::tree::{Cursor, Position};

/// Names one key space. Ids below [`DEFAULT`](Self::DEFAULT) are for the store's own tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatabaseId(pub u32);

impl DatabaseId {
    // Applying entries keeps these tables. They hold no records.
    pub(crate) const LEASES: Self = Self(1);
    pub(crate) const LEASE_DEADLINES: Self = Self(2);
    pub(crate) const ATTACHED: Self = Self(3);
    pub(crate) const REVOKED: Self = Self(4);
    pub(crate) const EXPIRIES: Self = Self(5);
    pub(crate) const RETIRED: Self = Self(6);

    // The master writes ordinary records to these, whose values the engine does not read.
    pub const CATALOG: Self = Self(7);
    pub const SEQUENCES: Self = Self(8);
    pub const PREPARED: Self = Self(9);
    pub const PREPARED_WRITES: Self = Self(10);
    pub const OUTCOMES: Self = Self(11);
    pub const ACCESS: Self = Self(12);

    pub const DEFAULT: Self = Self(16);

    pub(crate) fn is_table(self) -> bool {
        self < Self::DEFAULT
    }
}

/// Retired databases, each with the key of its row.
pub(crate) type Retired = BTreeMap<DatabaseId, Vec<u8>>;

/// All of these wait for the disk.
impl View {
    /// The databases that were retired by `revision`, and may still have slots.
    pub(crate) fn retired_by(&self, revision: u64) -> Result<Retired> {
        let (mut rows, mut retired) =
            (Keys::new(self.tree()?, DatabaseId::RETIRED, &[], &[])?, Retired::new());
        while let Some(row) = rows.next_key()?.filter(|row| number(row, 0) <= revision) {
            retired.insert(DatabaseId(number(row, 1) as u32), row.to_vec());
        }
        Ok(retired)
    }

    /// The first database from `from` on that may hold records, and is not retired.
    pub fn database_from(&self, from: DatabaseId) -> Result<Option<DatabaseId>> {
        let (retired, mut next) = (self.retired_by(u64::MAX)?, Some(from.max(DatabaseId::CATALOG)));
        while let Some(from) = next {
            let cursor = Cursor::new(&self.store, self.root()?, Position::new(from, &[], u64::MAX))?;
            match cursor.current().map(|(position, _)| position.database) {
                Some(found) if retired.contains_key(&found) => next = found.0.checked_add(1).map(DatabaseId),
                found => return Ok(found),
            }
        }
        Ok(None)
    }
}

impl Applier {
    pub fn retire(&mut self, database: DatabaseId) -> Result<()> {
        let row = key_of(&[self.applied.revision, database.0.into()], &[]);
        self.tree.insert(Position::new(DatabaseId::RETIRED, &row, ROW_REVISION), None)
    }
}

impl Position<'_> {
    /// The database whose record this slot is, or tells the expiry of.
    pub(crate) fn owner(&self) -> DatabaseId {
        match self.database {
            DatabaseId::EXPIRIES => DatabaseId(number(self.key, 1) as u32),
            database => database,
        }
    }
}
