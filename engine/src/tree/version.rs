//! What a leaf holds for one version of a key.

use super::Position;
use crate::format::batch::{Meta, Record};
use crate::format::database_id::DatabaseId;
use crate::log::Extent;

/// One version of a key. [`View::value`](crate::View::value) reads its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub meta: Meta,
    pub(crate) record: Extent,
}

impl Version {
    /// The length of this version's value, without reading it. `database` and `key` are its own.
    pub fn value_bytes(&self, database: DatabaseId, key: &[u8]) -> usize {
        (self.record.bytes as usize).saturating_sub(Record::bytes_before_value(database, key, self.meta))
    }

    /// Whether `record` is the one that this version stands for, in the slot at `position`.
    pub(crate) fn is_record(&self, position: Position, record: Option<Record>) -> bool {
        matches!(record, Some(Record::Put { database, key, meta, .. })
            if meta == self.meta && Position::new(database, key, meta.revision) == position)
    }
}
