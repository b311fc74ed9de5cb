//! Committed entries, decoded and checked before any of them changes the tree.

use std::ops::Range;

use matchpoint_vlsn::{EntryId, Lsn};

use crate::common::fault::{Fault, Result};
use crate::entries::entry::{Entry, EntryKind};
use crate::format::batch::{Batch, Record};
use crate::log::{Extent, Log};

/// The fault for an entry that contradicts the log or what has been applied.
pub(super) fn refusal(id: EntryId, what: String) -> Fault {
    Fault::Integrity(format!("{id} {what}"))
}

/// An entry whose records are decoded, and match their checksums.
pub(super) struct DecodedEntry<'a> {
    pub entry: &'a Entry,
    pub batch: Option<LoggedBatch<'a>>,
}

pub(super) struct LoggedBatch<'a> {
    pub batch: Batch<'a>,
    /// Where the log has its payload.
    pub lsn: Lsn,
}

impl<'a> DecodedEntry<'a> {
    pub fn all(log: &Log, entries: &'a [Entry]) -> Result<Vec<Self>> {
        let verify = |entry: &'a Entry| {
            if entry.kind != EntryKind::Batch {
                return Ok(Self { entry, batch: None });
            }
            let lsn = entry.payload_lsn().ok_or_else(|| refusal(entry.id, "is not in the log".into()))?;
            let batch = Batch::decode(&entry.payload).map_err(|what| log.damaged(lsn, what))?;
            Ok(Self { entry, batch: Some(LoggedBatch { batch, lsn }) })
        };
        entries.iter().map(verify).collect()
    }

    pub fn records(&self) -> impl Iterator<Item = (Record<'a>, Extent)> {
        self.batch.iter().flat_map(|LoggedBatch { batch, lsn }| {
            let extent =
                |range: &Range<usize>| Extent { lsn: lsn.plus(range.start), bytes: range.len() as u32 };
            batch.records.iter().map(move |(record, range)| (*record, extent(range)))
        })
    }
}
