//! The records of one revision, arranged so that a transaction of many range deletes is not read again for each.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{DATABASE, History, HistoryPosition, Span};
use crate::common::fault::Result;
use crate::entries::entry::Entry;
use crate::format::batch::Record;

struct RangeDelete {
    keys: Span,
    offset: usize,
    /// From the start of the first of the deletes up to this one, to the furthest end of any of them.
    reach: Span,
}

/// A record is named by its offset in its entry.
pub(super) struct RevisionRecords {
    pub revision: u64,
    pub last_offset: usize,
    /// Whether each put or delete leaves its key there.
    single: BTreeMap<(Bytes, usize), bool>,
    /// By their starts.
    range_deletes: Vec<RangeDelete>,
}

impl RevisionRecords {
    /// Reads the revision that `at` is in.
    pub fn read(history: &History, entry: &Entry, at: &HistoryPosition) -> Result<Self> {
        let revision = at.revision;
        let mut records =
            Self { revision, last_offset: 0, single: BTreeMap::new(), range_deletes: Vec::new() };
        let part = |key: &[u8]| entry.payload.slice_ref(key);
        let mut cursor = HistoryPosition::at_offset(at.revision_offset);
        while let Some((record, next)) =
            history.record(entry, &mut cursor)?.filter(|(record, _)| record.revision() == Some(revision))
        {
            let offset = cursor.offset;
            match record {
                Record::Put { database: DATABASE, key, .. } => {
                    _ = records.single.insert((part(key), offset), true)
                }
                Record::Delete { database: DATABASE, key, .. } => {
                    _ = records.single.insert((part(key), offset), false)
                }
                Record::DeleteRange { database: DATABASE, start, end, .. } => {
                    let keys = Span { start: part(start), end: end.map(part) };
                    records.range_deletes.push(RangeDelete { reach: keys.clone(), keys, offset });
                }
                _ => {}
            }
            records.last_offset = offset;
            cursor.offset = next;
        }
        records.range_deletes.sort_by(|a, b| a.keys.cmp(&b.keys));
        for index in 1..records.range_deletes.len() {
            let Span { start, end } = records.range_deletes[index - 1].reach.clone();
            let reach = &mut records.range_deletes[index].reach;
            *reach = Span { start, end: end.zip(reach.end.take()).map(|(a, b)| a.max(b)) };
        }
        Ok(records)
    }

    /// Whether `key` exists after the last record before `offset` that touches it. `None` if none does.
    pub fn left_before(&self, offset: usize, key: &[u8]) -> Option<bool> {
        let owned = Bytes::copy_from_slice(key);
        let single = self.single.range((owned.clone(), 0)..(owned, offset)).next_back();
        let since = single.map_or(0, |((_, offset), _)| *offset);
        let started =
            &self.range_deletes[..self.range_deletes.partition_point(|delete| delete.keys.start <= key)];
        let mut near = started.iter().rev().take_while(|delete| delete.reach.ends_after(key));
        if near.any(|delete| (since..offset).contains(&delete.offset) && delete.keys.ends_after(key)) {
            return Some(false);
        }
        single.map(|(_, &exists)| exists)
    }
}
