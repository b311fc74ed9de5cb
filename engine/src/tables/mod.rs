//! The tables that the applier derives from records and keeps in the tree: leases, expiry times and retired
//! databases.
//!
//! | File | What it holds |
//! |---|---|
//! | this one | The writer's state, and what a put or a delete does to the tables |
//! | `rows` | How a table's row is stored in the tree |
//! | `row_history` | The latest changes to rows, for a member that repairs its tree |
//! | `leases` | Leases, and the keys that they own |
//! | `expiry` | Keys with a time to live |
//! | `database` | Dropped databases whose keys are still in the tree |

pub(crate) mod database;
pub(crate) mod expiry;
pub(crate) mod leases;
pub(crate) mod row_history;
pub(crate) mod rows;

use crate::common::fault::Result;
use crate::format::batch::Meta;
use crate::format::database_id::DatabaseId;
use crate::tables::rows::Rows;
use crate::tree::{Position, Tombstones, Tree};

/// The writer's side of the tables.
#[derive(Default)]
pub(crate) struct Tables {
    /// Whether there is any lease or expiry time, if that is known. Without one, a write need not look up its
    /// key.
    has_deadlines: Option<bool>,
}

impl Tables {
    pub fn has_deadlines(&mut self, tree: &Tree) -> Result<bool> {
        if self.has_deadlines.is_none() {
            let has_rows = |table| -> Result<bool> {
                Ok(Rows::new(tree.reader(), table, &[], &[])?.next_key()?.is_some())
            };
            self.has_deadlines = Some(has_rows(DatabaseId::LEASES)? || has_rows(DatabaseId::EXPIRIES)?);
        }
        Ok(self.has_deadlines == Some(true))
    }

    /// A key's present lease and expiry time. The other fields may be left at zero.
    pub fn deadlines_of(
        &mut self,
        tree: &Tree,
        tombstones: &Tombstones,
        database: DatabaseId,
        key: &[u8],
    ) -> Result<Meta> {
        if database.is_table() || !self.has_deadlines(tree)? {
            return Ok(Meta::default());
        }
        let newest = Position::new(database, key, u64::MAX);
        let cursor = tree.reader().seek(newest)?;
        let found = cursor.current().filter(|(position, _)| position.has_key_of(newest));
        let meta = found.and_then(|(_, version)| version).map(|version| version.meta);
        Ok(meta.filter(|meta| !tombstones.hide(database, key, meta, u64::MAX)).unwrap_or_default())
    }

    /// Updates the rows of a key whose lease and expiry time go from those of `old` to those of `new`.
    pub fn change_deadlines(
        &mut self,
        tree: &mut Tree,
        database: DatabaseId,
        key: &[u8],
        old: Meta,
        new: Meta,
    ) -> Result<()> {
        self.reattach(tree, database, key, old.lease, new.lease)?;
        self.reschedule(tree, database, key, old.expires_at_ms, new.expires_at_ms)
    }
}
