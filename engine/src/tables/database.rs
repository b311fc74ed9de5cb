//! Drops a database in constant time, however many keys it has.
//!
//! Dropping or truncating a database *retires* its id, which is never used again. That writes one row: the
//! revision and the id. Readers of earlier revisions still find the database's slots. The first cleaner run
//! whose horizon has reached that revision drops them all.

use std::collections::BTreeMap;

use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::tables::rows::{ROW_REVISION, Rows, key_of, number};
use crate::tree::{Position, Tree, TreeRef};

/// Retired databases, each with the key of its row.
pub(crate) type Retired = BTreeMap<DatabaseId, Vec<u8>>;

/// The databases that were retired by `revision`, and may still have slots.
pub(crate) fn retired_by(tree: TreeRef, revision: u64) -> Result<Retired> {
    let mut rows = Rows::new(tree, DatabaseId::RETIRED, &[], &[])?;
    let mut retired = Retired::new();
    while let Some(row) = rows.next_key()?.filter(|row| number(row, 0) <= revision) {
        retired.insert(DatabaseId(number(row, 1) as u32), row.to_vec());
    }
    Ok(retired)
}

pub(crate) fn retire(tree: &mut Tree, database: DatabaseId, revision: u64) -> Result<()> {
    let row = key_of(&[revision, database.0.into()], &[]);
    tree.insert(Position::new(DatabaseId::RETIRED, &row, ROW_REVISION), None)
}

/// The database that a slot belongs to. A row of the expiry table belongs to the database of its key.
pub(crate) fn owner_of(position: Position) -> DatabaseId {
    match position.database {
        DatabaseId::EXPIRIES => DatabaseId(number(position.key, 1) as u32),
        database => database,
    }
}
